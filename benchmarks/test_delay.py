"""Mackey-Glass with a lag of 10 and a history of 0.5: 1001 outputs to t = 1000, within 1e-6."""

import functools

import jitcdde_peers
import numpy as np
import pytest
from delay_problems import mackey_glass
from numba import njit

import cepi

TIMES = np.linspace(0, 1000, 1001)


@njit(fastmath=True)
def rk4(every):
    """With `every` steps to an output. The lag is a whole number of steps, and half steps are Hermite midpoints."""
    dt, wait = 1 / every, 10 * every
    x, slope = np.full(wait + 1000 * every + 1, 0.5), np.zeros(wait + 1000 * every + 1)
    inflow = 0.1 / (1 + 0.5**10)
    for n in range(wait, len(x) - 1):
        old = n - wait
        middle = (x[old] + x[old + 1]) / 2 + (dt / 8 * (slope[old] - slope[old + 1]) if old >= wait else 0.0)
        half, end = 0.2 * middle / (1 + middle**10), 0.2 * x[old + 1] / (1 + x[old + 1] ** 10)
        a = slope[n] = inflow - 0.1 * x[n]
        b = half - 0.1 * (x[n] + dt / 2 * a)
        c = half - 0.1 * (x[n] + dt / 2 * b)
        x[n + 1], inflow = x[n] + dt / 6 * (a + 2 * (b + c) + end - 0.1 * (x[n] + dt * c)), end
    return x[wait::every]


def with_cepi():
    model = mackey_glass(tau=10, x=0.5)
    return lambda: cepi.simulate(model, 1000)["x"]


def with_jitcdde():
    solver = jitcdde_peers.mackey_glass()
    return lambda: jitcdde_peers.solve(solver, [0.5], TIMES, rtol=3e-8)[:, 0]


CONTENDERS = {"cepi": with_cepi, "jitcdde": with_jitcdde, "numba RK4": lambda: lambda: rk4(2)}
truth = functools.cache(lambda: rk4(128))


@pytest.mark.parametrize("contender", CONTENDERS)
def test_delay(race, contender):
    race("delay", contender, CONTENDERS[contender](), lambda x: np.abs(x - truth()).max(), 1e-6)
