"""SQIR by Euler's method with an arbitrary tabulated weight, as the time of one step.

cepi takes 400,000 steps, set-up included. A direct sum costs the same at every step, so numba takes fewer.
"""

import functools

import numpy as np
import pytest
from numba_peers import SQIR_START, euler_sqir_direct

import cepi

DT, WAIT, STEPS = 1e-4, 100, 400_000
POINTS = np.linspace(0, 1, 101)
HEIGHTS = 0.5 + np.random.default_rng(0).random(len(POINTS))


def workload(length):
    start, width = WAIT * DT, length * DT
    table = cepi.Table(start + width * POINTS, HEIGHTS / width)
    model = cepi.models.sqir(kernel=cepi.Distribution(table(cepi.lag), start, start + width), **SQIR_START)
    return model, np.interp(np.arange(length) / length, POINTS, HEIGHTS) / length


@functools.cache
def truth(length):
    """I at every 2000th step. The longest weight is followed for as many steps as it has."""
    return euler_sqir_direct(workload(length)[1], WAIT, DT, 100_000, 2000)[:, 2]


@pytest.mark.parametrize("contender", ["cepi", "numba"])
@pytest.mark.parametrize("length", [1000, 10_000, 100_000])
def test_convolution(race, length, contender):
    model, weights = workload(length)
    steps = STEPS if contender == "cepi" else 2 * 10**8 // length
    times = np.arange(0, steps + 1, 2000) * DT
    runs = {
        "cepi": lambda: cepi.simulate(model, times, method="euler", dt=DT)["I"],
        "numba": lambda: euler_sqir_direct(weights, WAIT, DT, steps, 2000)[:, 2],
    }

    def error(I):
        shared = min(len(I), len(truth(length)))
        return np.abs(I[:shared] / truth(length)[:shared] - 1).max()

    race(f"convolution {length:,}", contender, runs[contender], error, 1e-9, units=steps)
