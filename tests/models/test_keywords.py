"""The catalogue's keywords, ranges and consistent starts."""

import math
import pickle

import pytest

import cepi
from cepi import models
from cepi.compiler.lowering import normal_form


@pytest.mark.parametrize("name", models.__all__)
def test_each_model_compiles_pickles_and_documents_its_keywords(name):
    build = getattr(models, name)
    model = build()
    assert normal_form(pickle.loads(pickle.dumps(model))).states == normal_form(model).states
    assert [key for key in model.values if key not in build.__doc__] == []


@pytest.mark.parametrize(
    ("build", "values", "words"),
    [
        (models.spitr, {"epsilon": 1.2}, "epsilon = 1.2"),
        (models.sqir, {"T": -1}, "T = -1"),
        (models.sirv, {"p": 2}, "p = 2"),
        (models.sir_relapse, {"k": 1}, "k < 1"),
        (models.siqri, {"beta": 1 - cepi.age}, "beta >= 0"),
        (models.sqir, {"gama": 1}, "Did you mean 'gamma'"),
        (models.siqri, {"psi": lambda S, N: 1}, r"function of \(N\)"),
        (models.hiv, {"contact": "constnt"}, "Did you mean 'constant'"),
        (models.sqir, {"kernel": 4}, "must be a distribution"),
        (models.spitr, {"kernel": cepi.Distribution(1, 0, 2)}, "mass 2"),
        (models.spitr, {"consistent": True, "P": 1}, "sets P"),
    ],
)
def test_bad_values_are_refused_by_name(build, values, words):
    with pytest.raises(cepi.ModelError, match=words):
        build(**values)


def test_ranges_stay_with_the_model():
    with pytest.raises(cepi.ModelError, match="mu = 0"):
        models.sqir().replace(mu=0)


def test_a_keyword_that_would_do_nothing_is_reported():
    with pytest.warns(cepi.CepiWarning, match="no use for T"):
        assert "T" not in models.sqir(kernel=cepi.Gamma(2, 2), T=3)


@pytest.mark.parametrize(
    ("kernel", "T0"), [("exponential", 0.0116190431763), ("truncated_exponential", 0.0295297294773)]
)
def test_spitr_takes_the_start_that_its_history_implies(kernel, T0):
    values = models.spitr(consistent=True, kernel=kernel).values
    assert (values["P"], values["T"]) == pytest.approx((0.2646844470659, T0), rel=1e-10)


def test_a_tabulated_history_and_a_late_kernel_give_the_closed_form():
    flat = cepi.Table([-5, 0], [2, 2])(cepi.t)
    values = models.spitr(consistent=True, S=flat, I=2, kernel=cepi.Uniform(1, 3)).values
    assert values["P"] == pytest.approx(2 * (1 - math.exp(-0.3)), rel=1e-12)
    assert values["T"] == pytest.approx(1 - (math.exp(-0.2) - math.exp(-0.6)) / 0.4, rel=1e-12)


@pytest.mark.parametrize(("state", "enough"), [("P", 0.0265), ("T", 0.0117)])
def test_spitr_warns_of_a_start_too_small_for_its_history(state, enough):
    models.spitr(**{state: enough})
    with pytest.warns(cepi.CepiWarning, match=rf"{state}\(0\)"):
        models.spitr(**{state: 0.99 * enough})
