"""SIQRI to t = 200 with 11 outputs: to a relative error of 1e-6, against the upwind run, which errs by about 1e-2."""

import numpy as np
import pytest
from age_trajectories import TRAJECTORIES
from numba_peers import upwind_siqri

import cepi

MODEL, TIMES = cepi.models.siqri(), np.linspace(0, 200, 11)
(KNOWN,) = (outputs for name, values, outputs in TRAJECTORIES if (name, values) == ("siqri", {"delta": 0.4}))
TRUTH = np.array([KNOWN[name][2:] for name in "SIQR"]).T  # At t = 100 and 200.


def with_cepi():
    solution = cepi.simulate(MODEL, TIMES, rtol=1e-6)
    return np.column_stack([solution[name] for name in "SIQR"])


CONTENDERS = {"cepi": (with_cepi, 1e-6), "numba": (upwind_siqri, 5e-2)}


@pytest.mark.parametrize("contender", CONTENDERS)
def test_age(race, contender):
    run, allowed = CONTENDERS[contender]
    race("age", contender, run, lambda states: np.abs(states[[5, 10]] / TRUTH - 1).max(), allowed)
