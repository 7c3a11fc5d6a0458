"""Theorems about the HIV models, along computed solutions."""

import numpy as np
import pytest
from model_properties import assert_never_rises, draws, volterra

import cepi
from cepi import models

TIMES = np.linspace(0, 100, 501)


def run(model, times=TIMES):
    return cepi.simulate(model, times, rtol=1e-10)


def test_the_active_population_is_positive_and_bounded():
    model = models.hiv()
    for values in draws(2, 8, lam=(0.02, 1), S=(1, 300), I=(0.1, 100), b=(1e-3, 1)):
        solution = run(model.replace(**values))
        assert min(solution[state].min() for state in "SIA") >= 0
        assert (solution["T"] <= 100 + max(solution["T"][0] - 100, 0) * np.exp(-0.1 * TIMES) + 1e-7).all()


@pytest.mark.parametrize("model", [models.hiv(lam=0.05), models.anderson(beta=0.05)], ids=repr)
def test_below_the_threshold_infection_decays_at_the_rate_that_r0_gives(model):
    solution = run(model, np.linspace(0, 300, 301))
    assert (solution["I"] <= 5 * np.exp(-0.3 * (1 - 2 / 3) * solution.t) * (1 + 1e-8)).all()
    assert solution["S"][-1] == pytest.approx(100, rel=1e-8)


@pytest.mark.parametrize(
    ("values", "I", "at_twenty"),
    [
        ({}, 26.04166666666667, 0.01182375520609),
        ({"contact": "constant"}, 250 / 9, 0.01447526157333),
        ({"c": 0.04, "b": 0}, 125 / 6, 0.1323857742417),
    ],
)
def test_above_the_threshold_a_lyapunov_function_leads_to_the_endemic_state(values, I, at_twenty):
    model, level = models.hiv(**values), 100 - 2 * I
    T, c, b = model["T"], model["c"], model.values.get("b")
    if b is None:
        crowding = c * I / level * volterra(T, level)
    elif b:
        crowding = c * (1 + b * I) / b**2 / (1 + b * level) * volterra(1 + b * T, 1 + b * level)
    else:
        crowding = c * (T - level) ** 2 / 2
    model.define(V=crowding + volterra(model["I"], I))
    solution = run(model)
    assert_never_rises(solution["V"])
    assert solution["V"][100] == pytest.approx(at_twenty, abs=1e-7)
    assert solution["I"][-1] == pytest.approx(I, rel=1e-5)


def test_a_contact_function_of_ones_own_matches_the_built_in_one():
    own = run(models.hiv(contact=lambda T: 0.2 * T / (1 + 0.04 * T)))
    assert own["I"][50] == pytest.approx(38.42131126659, rel=1e-8)


@pytest.mark.parametrize("build", [models.castillo_chavez, models.anderson, models.anderson_linear])
def test_only_deaths_and_aids_change_the_total(build):
    model = build()
    (ledger,) = model.compartments(ledger=95)
    model.equation(ledger, 10 - 0.1 * ledger - 0.5 * model["A"])
    solution = run(model)
    assert sum(solution[state] for state in "SIYAZ" if state in model) == pytest.approx(solution["ledger"], rel=1e-9)


def test_two_infectious_classes():
    model = models.castillo_chavez(lam=0.05)
    model.define(L=model["I"] / 0.3 + model["Y"] / 0.2)
    assert_never_rises(run(model)["L"])
    u = 0.2 * 0.2 * 4 - 0.04
    assert run(models.castillo_chavez(), [0, 500])["I"][-1] == pytest.approx(2 * (10 * u - 0.1) / (u + 0.016), rel=1e-8)
    assert run(models.castillo_chavez(p=1, I=5, Y=0))["I"][50] == pytest.approx(38.42131126659, rel=1e-8)


def test_andersons_models_reach_their_endemic_states():
    stay = (1 + 0.06 / 0.6 + 1.4) / 0.3
    assert run(models.anderson(), [0, 500])["I"][-1] == pytest.approx(50 / 3 / (5 / 3 + 0.1 * stay) / 0.3, rel=1e-8)
    assert run(models.anderson_linear(), [0, 500])["I"][-1] == pytest.approx(2 / 0.3 / 0.3, rel=1e-8)
