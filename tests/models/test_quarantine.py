"""Theorems about SQIR and SQEIR."""

import numpy as np
import pytest
from model_properties import assert_never_rises, draws

import cepi
from cepi import models

MU, GAMMA, ETA = 1 / 80, 24, 73
BOTH = pytest.mark.parametrize("build", [models.sqir, models.sqeir])
RANGES = {"q": (1, 300), "delta": (1, 50), "alpha": (0.1, 100), "sigma": (0.05, 0.95), "T": (0.1, 8), "L": (0.05, 1)}


@BOTH
def test_states_stay_positive_and_the_total_relaxes(build):
    model = build(R=0.3)
    for values in draws(5, 4, beta=(30, 70), **RANGES):
        solution = cepi.simulate(model.replace(**values), 20, rtol=1e-8)
        states = np.array([solution[state] for state in "SQEIR" if state in model])
        assert states.min() > 0 and states[:-1].sum(axis=0).max() <= 1
        assert states.sum(axis=0) == pytest.approx(1 + (states[:, 0].sum() - 1) * np.exp(-MU * solution.t), rel=1e-8)


@BOTH
@pytest.mark.parametrize("beta", [12, 24])
def test_below_the_threshold_a_lyapunov_function_falls(build, beta):
    model = build(beta=beta, S=0.7, Q=0.1, I=0.1, R=0)
    S, Q, I = (model[state] for state in "SQI")
    E, J = (model["E"], model["E"] + (1 + MU / ETA) * I) if "E" in model else (0, I)
    model.define(V=(S - 1 + Q + E + I) ** 2 / 2 + (2 * MU + GAMMA) * J / beta)
    assert_never_rises(cepi.simulate(model, np.append(0, np.geomspace(1e-3, 30, 300)), rtol=1e-9)["V"])
    assert cepi.endemic(model) is None


@BOTH
def test_above_the_threshold_there_is_one_endemic_state_which_short_delays_leave_stable(build):
    for values in draws(6, 4, beta=(26, 200), **RANGES):
        model = build().replace(**values | {"T": 0, "L": 1e-3})
        endemic = [state for state in cepi.equilibria(model) if state["I"] > 0]
        assert len(endemic) == 1 and cepi.stability(endemic[0]).stable
        assert cepi.stability(cepi.disease_free(model)).stable is False


@pytest.mark.parametrize("values", [{"q": 1e-5}, {"delta": 1e8}])
def test_weak_quarantine_leaves_the_damped_waves_of_sir(values):
    state = cepi.endemic(models.sqir(**values))
    roots = [root for root in cepi.stability(state).roots if root.imag]
    assert state["I"] == pytest.approx(MU * 1.5 / 60.03125, rel=1e-6)
    expected = np.roots([1, MU * 2.5, MU * (MU + GAMMA) * 1.5])
    assert np.sort_complex(roots[:2]) == pytest.approx(np.sort_complex(expected), rel=1e-6)


def test_a_vanishing_latency_gives_sqir():
    short = models.sqeir(eta=1e7, q=75, beta=60.03125)
    points = cepi.hopf_points(cepi.endemic(short), "T", (0, 6))
    assert [point.value for point in points] == pytest.approx([3.992641247, 4.916955758], rel=1e-5)
