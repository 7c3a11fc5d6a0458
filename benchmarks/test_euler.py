"""SQIR by Euler's method: 200,000 steps, a window of 250, and 2001 outputs."""

import functools

import numpy as np
import pytest
from numba_peers import SQIR_START, euler_sqir_direct, euler_sqir_running

import cepi

MODEL, TIMES, WEIGHTS = cepi.models.sqir(**SQIR_START), np.linspace(0, 200, 2001), np.full(250, 1 / 250)
CONTENDERS = {
    "cepi": lambda: cepi.simulate(MODEL, TIMES, method="euler", dt=1e-3)["I"],
    "numba direct sum": lambda: euler_sqir_direct(WEIGHTS, 4000, 1e-3, 200_000, 100)[:, 2],
    "numba running sum": lambda: euler_sqir_running(250, 4000, 1e-3, 200_000, 100)[:, 2],
}
truth = functools.cache(CONTENDERS["numba direct sum"])


@pytest.mark.parametrize("contender", CONTENDERS)
def test_euler(race, contender):
    race("euler", contender, CONTENDERS[contender], lambda I: np.abs(I / truth() - 1).max(), 1e-9)
