"""Theorems about the textbook models, along computed solutions."""

import numpy as np
import pytest
from model_properties import assert_never_rises, draws, volterra
from scipy.special import lambertw

import cepi
from cepi import models

TIMES = np.linspace(0, 20, 201)


def run(model, times=TIMES):
    return cepi.simulate(model, times, rtol=1e-10)


@pytest.mark.parametrize("name", ["si", "sis", "sir", "sirs", "sirv", "seir", "seir_tb"])
def test_states_stay_non_negative_the_total_is_kept_and_no_disease_appears(name):
    model = getattr(models, name)()
    states = [state for state in "SEIRV" if state in model]
    for values in draws(1, 5, beta=(0.05, 5), mu=(1e-3, 1)):
        solution = run(model.replace(**values))
        assert min(solution[state].min() for state in states) >= 0
        assert sum(solution[state] for state in states) == pytest.approx(1, abs=1e-12)
    assert not run(model.replace(**{state: 0 for state in "EI" if state in model}))["I"].any()


@pytest.mark.parametrize(
    ("beta", "p", "at_five"), [(1.98, 0.7, 0.03586570927923), (1.98, 0.3, 0.008497268827119), (9.0, 0.5, None)]
)
def test_sirv_has_a_lyapunov_function_on_each_side_of_the_threshold(beta, p, at_five):
    model, reproduction = models.sirv(beta=beta, p=p), (1 - p) * beta
    S, I = (1 / beta, 0.5 * (reproduction - 1) / beta) if reproduction > 1 else (1 - p, 0)
    model.define(L=volterra(model["S"], S) + volterra(model["I"], I) + volterra(model["V"], p))
    solution = run(model)
    assert_never_rises(solution["L"])
    assert at_five is None or solution["L"][50] == pytest.approx(at_five, abs=1e-9)
    assert solution["V"] == pytest.approx(p + (0.1 - p) * np.exp(-TIMES / 2), abs=1e-9)
    assert (solution["S"] + solution["I"] <= 1 - p + (p - 0.1) * np.exp(-TIMES / 2) + 1e-9).all()
    end = run(model, [0, 150])
    assert (end["S"][-1], end["I"][-1]) == pytest.approx((S, I), abs=1e-8)


def test_the_sum_of_s_and_i_is_not_a_lyapunov_function():
    solution = run(models.sirv(S=0.1, I=0.01, R=0.79))
    assert (solution["S"] + solution["I"])[1] > 0.11


@pytest.mark.parametrize(("beta", "at_five"), [(0.8, 0.0436181239909), (1, 0.08569995060338), (2.5, 3.810380673728e-4)])
def test_sir_with_births(beta, at_five):
    model = models.sir(beta=beta)
    S, I = (1 / beta, 0.5 * (1 - 1 / beta)) if beta > 1 else (1, 0)
    model.define(L=volterra(model["S"], S) + volterra(model["I"], I))
    solution = run(model)
    assert_never_rises(solution["L"])
    assert solution["L"][50] == pytest.approx(at_five, abs=1e-9)
    if beta <= 1:
        assert (solution["I"] <= np.minimum(0.2 * np.exp((beta - 1) * TIMES), 1 / (5 + beta * TIMES)) + 1e-12).all()


@pytest.mark.parametrize(("build", "values", "rate"), [(models.si, {}, 0.5), (models.sis, {"mu": 0.1}, 0.2)])
def test_without_immunity_growth_is_logistic(build, values, rate):
    model = build(**values)
    model.define(L=volterra(model["I"], rate / 0.5))
    solution, growth = run(model), np.exp(rate * TIMES)
    assert solution["I"] == pytest.approx(0.01 * growth / (1 + 0.005 * (growth - 1) / rate), rel=1e-8)
    assert_never_rises(solution["L"])


@pytest.mark.parametrize("model", [models.sir(mu=0, beta=0.5, gamma=0.2, S=0.98, I=0.02), models.seir()], ids=repr)
def test_one_outbreak_has_its_invariant_peak_and_final_size(model):
    solution = run(model, np.linspace(0, 400, 8001))
    S, infected, rho = solution["S"], 1 - solution["S"] - solution["R"], 0.4
    assert S + infected - rho * np.log(S) == pytest.approx(1 - rho * np.log(0.98), abs=1e-8)
    assert infected.max() == pytest.approx(1 - rho * (1 + np.log(0.98 / rho)), abs=1e-5)
    assert S[-1] == pytest.approx(-rho * lambertw(-0.98 / rho * np.exp(-1 / rho)).real, rel=1e-8)


def test_sirs_has_a_lyapunov_function():
    model = models.sirs()
    model.define(L=volterra(model["I"], 0.12) + 0.5 * (model["R"] - 0.48) ** 2 / 0.4)
    assert run(model)["L"][-1] == pytest.approx(0.04680209776652, abs=1e-9)
    assert_never_rises(run(model, 300)["L"])
    assert_never_rises(run(models.sirs(beta=0.1, mu=0.02, S=0.7, I=0.3))["I"])


@pytest.mark.parametrize(("build", "latency"), [(models.seir, "sigma"), (models.seir_tb, "epsilon")])
@pytest.mark.parametrize(
    ("values", "at_twenty"),
    [({"beta": 0.5}, 0.07724870994865), ({"beta": 0.2, "S": 0.8, "E": 0.1, "I": 0.1}, 0.132821106029)],
)
def test_seir_has_a_lyapunov_function(build, latency, values, at_twenty):
    model = build(mu=0.02, gamma=0.2, **{latency: 0.25}, **values)
    reproduction = max(values["beta"] * 0.25 / (0.27 * 0.22), 1)
    I = 0.02 * (reproduction - 1) / values["beta"]
    model.define(
        L=volterra(model["S"], 1 / reproduction) + volterra(model["E"], 0.88 * I) + 1.08 * volterra(model["I"], I)
    )
    assert run(model)["L"][-1] == pytest.approx(at_twenty, abs=1e-9)
    assert_never_rises(run(model, 500)["L"])
