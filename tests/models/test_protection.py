"""Theorems about SPITR and SPIR, along computed solutions."""

import math

import numpy as np
import pytest
from model_properties import assert_never_rises, draws, volterra

import cepi
from cepi import Distribution, delay, exp, lag, models

TIMES = np.linspace(0, 40, 201)
RANGES = {
    "beta": (0.02, 0.5),
    "alpha": (0.01, 1),
    "epsilon": (0.05, 1),
    "sigma": (0.3, 8),
    "k": (0.02, 2),
    "tau": (0.3, 4),
}


def run(model, times=TIMES):
    return cepi.simulate(model, times, rtol=1e-9)


def closed_forms(model):
    """The rate of return c, R0, and S and I at the attracting equilibrium."""
    v = {"k": 0, "a": 1, "tau": 1, "delta2": 0} | model.values
    decay = v["a"] + v["mu"] + v["delta2"]
    relapsing = v["a"] * -math.expm1(-decay * v["tau"]) / decay
    c = v["epsilon"] * v["alpha"] * math.exp(-v["mu"] * v["sigma"])
    leaving, removal = v["mu"] + v["alpha"] - c, v["mu"] + v["delta"] + v["eta"] + v["k"] * (1 - relapsing)
    reproduction = v["beta"] * v["Lambda"] / (leaving * removal)
    S = v["Lambda"] / leaving / max(reproduction, 1)
    return c, reproduction, S, leaving * max(reproduction - 1, 0) / v["beta"]


def with_functional(model):
    c, reproduction, S, I = closed_forms(model)
    susceptible, infected = volterra(model["S"], S), volterra(model["I"], I)
    if "k" in model:
        a, tau, decay = model["a"], model["tau"], model["a"] + model["mu"] + model["delta2"]
        still_to_relapse = Distribution(a * (exp(-decay * lag) - exp(-decay * tau)) / decay, 0, tau)
        infected += model["k"] * delay(infected, still_to_relapse)
    protected = c * delay(susceptible, Distribution(1, 0, model["sigma"]))
    model.define(V=susceptible + protected + min(reproduction, 1) * infected)
    return model


@pytest.mark.parametrize(
    ("build", "beta", "expected"),
    [
        (models.spitr, 0.04, [26.64052463804, 0.1863669336739, 0.004068652361405]),
        (models.spitr, 0.1, [12.08218046011, 1.154072638461, 0.05471441530874]),
        (models.spir, 0.1, [10.8716242672, 1.022773474435, 0.04391252106141]),
    ],
)
def test_the_lyapunov_functionals_fall_and_have_their_known_values(build, beta, expected):
    values = run(with_functional(build(beta=beta)))["V"]
    assert values[[0, 50, 100]] == pytest.approx(expected, abs=1e-6)
    assert_never_rises(values, 1e-8)


@pytest.mark.parametrize("values", draws(3, 5, **RANGES))
def test_any_parameters_give_positive_bounded_and_persistent_solutions(values):
    model = with_functional(models.spitr(consistent=True, R=0, **values))
    solution, (_, reproduction, S, I) = run(model, np.linspace(0, 400, 801)), closed_forms(model)
    assert_never_rises(solution["V"], 1e-8)
    assert min(solution[state].min() for state in "SPITR") >= -1e-9
    total = sum(solution[state] for state in "SPITR")
    assert (total <= 30 + (total[0] - 30) * np.exp(-0.1 * solution.t) + 1e-6).all()
    assert solution["S"][400:].min() >= 3 / (30 * values["beta"] + 0.1 + values["alpha"])
    assert solution["I"][400:].min() >= I * math.exp(-(0.9 + values["k"]) * values["tau"])
    assert abs(reproduction - 1) > 0.05
    assert (solution["S"][-1], solution["I"][-1]) == pytest.approx((S, I), abs=1e-5)


def test_consistent_starts_keep_p_and_t_equal_to_their_integrals():
    model = models.spitr(consistent=True, kernel="uniform", epsilon=1, tau=2)
    model.define(
        protected=0.1 * delay(model["S"], Distribution(exp(-0.1 * lag), 0, 3)),
        treated=0.1 * delay(model["I"], Distribution((1 - lag / 2) * exp(-0.2 * lag), 0, 2)),
    )
    solution = run(model)
    assert solution["P"] == pytest.approx(solution["protected"], rel=1e-6)
    assert solution["T"] == pytest.approx(solution["treated"], rel=1e-6)


def test_with_prevalence_frozen_s_tends_to_its_closed_form():
    model = models.spir(I=2)
    model.equation(model["I"], (0.9 - model["beta"] * model["S"]) * model["I"])
    assert run(model, [0, 200])["S"][-1] == pytest.approx(3 / (0.4 - 0.01 * math.exp(-0.3)), rel=1e-8)


@pytest.mark.parametrize("values", draws(4, 4, **RANGES))
def test_r0_decides_stability_for_any_delays(values):
    model = models.spitr(consistent=True, **values)
    reproduction = closed_forms(model)[1]
    assert cepi.r0(model) == pytest.approx(reproduction, rel=1e-10)
    assert cepi.stability(cepi.disease_free(model)).stable == (reproduction < 1)
    assert reproduction < 1 or cepi.stability(cepi.endemic(model)).stable
    for measure in ("alpha", "k"):
        assert cepi.r0(model.replace(**{measure: 2 * values[measure]})) < reproduction


def test_treatment_lowers_the_protection_that_is_needed():
    with_treatment, without = (cepi.threshold(build(), "alpha", (0, 1)) for build in (models.spitr, models.spir))
    assert with_treatment == pytest.approx(0.2280869181, rel=1e-9)
    assert without == pytest.approx(0.1 * (10 / 3 - 1) / (1 - 0.1 * math.exp(-0.3)), rel=1e-9)
    assert with_treatment < without
