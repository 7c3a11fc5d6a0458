"""SIQRI by the upwind scheme: 2000 cells, 4000 steps and 11 outputs."""

import functools

import numpy as np
import pytest
from jax_peers import upwind_siqri as jax_upwind_siqri
from numba_peers import upwind_siqri

import cepi

MODEL, TIMES = cepi.models.siqri(max_age=200), np.linspace(0, 200, 11)
CONTENDERS = {
    "cepi": lambda: cepi.simulate(MODEL, TIMES, method="euler", dt=0.05, da=0.1)["I"],
    "numba": lambda: upwind_siqri()[:, 1],
    "JAX": lambda: np.asarray(jax_upwind_siqri()),
}
truth = functools.cache(CONTENDERS["numba"])


@pytest.mark.parametrize("contender", CONTENDERS)
def test_transport(race, contender):
    race("transport", contender, CONTENDERS[contender], lambda I: np.abs(I / truth() - 1).max(), 1e-11)
