"""SQIR with its uniform window: 2001 outputs to t = 200, within a relative 1e-6. Then the cost of longer runs."""

import functools

import jitcdde_peers
import numpy as np
import pytest
from delay_problems import equations
from numba_peers import SQIR_START
from test_sweep import rk4_sweep

import cepi

TIMES, DELAY = np.linspace(0, 200, 2001), np.array([4.0])
truth = functools.cache(lambda: rk4_sweep(DELAY, 64)[:, 0])


def error(states):
    """Of prevalence alone, which is the peers' most accurate state."""
    return np.abs(states[2] / truth()[2] - 1).max()


def with_cepi():
    model = cepi.models.sqir(**SQIR_START)
    return lambda: list(map(cepi.simulate(model, TIMES).__getitem__, SQIR_START))


def with_jitcdde(build, rtol):
    solver, start = build()
    return lambda: jitcdde_peers.solve(solver, start, TIMES, rtol).T[:4]


# Each peer has the loosest setting that meets the error, and cepi its defaults.
CONTENDERS = {
    "cepi": with_cepi,
    "jitcdde, U as a state": lambda: with_jitcdde(jitcdde_peers.sqir_with_a_state, 2.5e-9),
    "jitcdde, quadrature": lambda: with_jitcdde(jitcdde_peers.sqir_by_quadrature, 7e-9),
    "numba RK4": lambda: lambda: rk4_sweep(DELAY, 2)[:, 0],
}


@pytest.mark.parametrize("contender", CONTENDERS)
def test_distributed(race, contender):
    race("distributed", contender, CONTENDERS[contender](), error, 1e-6)


WEIGHTS = {"gamma": cepi.Gamma(2.5, 1), "heavy tail": cepi.Distribution(0.5 * (1 + cepi.lag) ** -1.5)}


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("contender", "steps"), [("cepi", 20_000), ("2,000 steps", 2000)])
def test_growth(race, weight, contender, steps):
    """The times are for one step, so linear growth is a ratio of 1. The delay moves no total: x + y = 1 + sin t."""

    def rates(x, y):
        back = cepi.delay(x, WEIGHTS[weight]) / 2
        return cepi.cos(cepi.t) - x + back, x - back

    model, end = equations(rates, {"x": 1, "y": 0}), steps / 8

    def missing(solution):
        return abs(solution["x"][-1] + solution["y"][-1] - 1 - np.sin(end))

    def run():
        return cepi.simulate(model, [0, end], dt=1 / 8, rtol=1e-4, atol=1e-4)

    race(f"distributed growth, a step of 20,000, {weight}", contender, run, missing, 1e-6, rounds=2, units=steps)
