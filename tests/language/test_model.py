import math
import pickle

import numpy as np
import pytest
import sympy

import cepi
from cepi import ModelError, age, delay, integral
from cepi.compiler.lowering import normal_form


@pytest.fixture
def m():
    model = cepi.Model("SIS")
    S, I = model.compartments(S=0.99, I=0.01)
    beta, gamma, tau = model.parameters(beta=0.5, gamma=0.2, tau=1)
    model.require(gamma > 0)
    model.infection(S, I, beta * S * delay(I, tau))
    model.flow(I, S, gamma * I)
    return model


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        (lambda m: np.exp(m["I"]), "cepi.exp"),
        (lambda m: np.exp(-m["beta"] * m["I"]), "cepi.exp"),
        (lambda m: np.sqrt(m["S"] + m["I"]), "cepi.sqrt"),
        (lambda m: math.exp(m["I"]), "cepi.exp"),
        (lambda m: math.log(1 + m["I"]), "cepi.log"),
        (lambda m: 1 if m["I"] > 0.1 else 0, "where"),
        (lambda m: 1 if (m["I"] > 0.1) & (cepi.t > 1) else 0, "where"),
        (lambda m: max(m["S"] * m["I"], 0), "where"),
        (lambda m: 1 < cepi.t < 2, "&"),
        (lambda m: m["gama"], "Did you mean 'gamma'"),
        (lambda m: m.replace(Beta=1), "Did you mean 'beta'"),
        (lambda m: m.flow(m["I"], None, age * m["I"]), "integral"),
        (lambda m: m.flow(m["I"], None, cepi.Model().compartments(I=1)[0]), r'another model.*model\["I"\]'),
        (lambda m: m.flow(m["I"], None, sympy.Symbol("t")), "cepi.t"),
        (lambda m: m.flow(m["I"], None, "gamma * I"), "never evaluated"),
        (lambda m: cepi.exp("I"), "never evaluated"),
        (lambda m: m.flow("I", None, 1), r'model\["I"\]'),
        (lambda m: m.flow(m["beta"], None, 1), "not the parameter beta"),
        (lambda m: m.flow(m["I"], None, cepi.lag), "outside a weight"),
        (lambda m: m.flow(m["I"], None, cepi.derivative(m["I"])), "outside a delay"),
        (lambda m: m.flow(m["I"], None, cepi.x), "domain"),
        (lambda m: m.flow(m["I"], None, integral(m["I"])), "no density"),
        (lambda m: m.flow(m["I"], None, delay(m["I"], -1)), "must not be negative"),
        (lambda m: m.flow(m["I"], None, delay(m["I"], math.nan)), "NaN"),
        (lambda m: m.flow(m["I"], None, delay(m["I"], cepi.Uniform(3, 2))), "before it starts"),
        (lambda m: m.flow(m["I"], None, delay(m["I"], cepi.Gamma(0, 2))), "positive"),
        (lambda m: m.flow(m["I"], None, delay(m["I"], cepi.Exponential(m["S"]))), "constant parameters"),
        (lambda m: m.replace(tau=-1), r"delay\(I, tau\) must not be negative, but tau = -1"),
        (lambda m: m.replace(tau=math.nan), "tau is NaN"),
        (lambda m: m.replace(gamma=0), "requires gamma > 0, but gamma = 0"),
        (lambda m: m.replace(gamma=m["beta"] - 0.2).replace(beta=0.1), "requires gamma > 0"),
        (lambda m: m.replace(beta=age), "depends on age"),
        (lambda m: m.replace(beta=m["I"]), "define"),
        (lambda m: m.replace(beta=m["gamma"], gamma=m["beta"]), "depends on itself"),
        (lambda m: m.replace(beta=[1, 2]), "Table"),
        (lambda m: m.replace(beta=lambda t: t), "Call it"),
        (lambda m: m.parameters(S=1), "already has a compartment S"),
        (lambda m: cepi.Table([0, 1, 1], [1, 2, 3]), "twice"),
        (lambda m: cepi.Table([0, 1], [1, math.nan]), "entry 1"),
        (lambda m: cepi.Model("m", domain=[(1, 1)]), "empty"),
    ],
)
def test_a_mistake_says_what_to_write(m, mistake, hint):
    with pytest.raises(ModelError, match=hint):
        mistake(m)


def test_sympy_is_unchanged_for_other_symbols():
    other = sympy.Symbol("other")
    assert not hasattr(other, "exp")
    with pytest.raises(TypeError) as caught:
        bool(other > 1)
    assert not isinstance(caught.value, cepi.CepiError)


def test_a_refused_call_changes_nothing(m):
    with pytest.raises(ModelError):
        m.parameters(fine=1, wrong="2")
    assert "fine" not in m


def test_a_copy_and_its_original_go_their_own_ways(m):
    other = m.replace(beta=0.7)
    other.flow(other["I"], None, other["I"])
    m.parameters(extra=1)
    assert (m.values["beta"], other.values["beta"]) == (0.5, 0.7)
    assert (len(normal_form(m).terms), len(normal_form(other).terms)) == (2, 3)
    assert "extra" not in other


def test_numbers_share_the_normal_form(m):
    assert normal_form(m.replace(tau=50, I=0.3)) is normal_form(m)


def test_pickles_keep_symbols_tables_and_distributions(m):
    m.flow(m["I"], None, cepi.Table([0, 1], [1, 2])(cepi.t) * delay(m["I"], cepi.Gamma(m["tau"], 2)))
    rates = normal_form(m).rates
    twin = pickle.loads(pickle.dumps(m))
    assert twin["I"] == m["I"]
    assert normal_form(twin).rates == rates


def test_a_delayed_density_is_the_delayed_integral():
    model = cepi.Model("age")
    (S,) = model.compartments(S=1)
    (u,) = model.densities(u=cepi.exp(-age))
    model.define(inside=integral(S * age * delay(u, 2)), outside=S * delay(integral(age * u), 2))
    outputs = normal_form(model).outputs
    assert outputs["inside"].op == "mul"
    assert set(outputs["inside"].args) == set(outputs["outside"].args)
    model.flow(u, None, delay(u, 1))
    with pytest.raises(ModelError, match=r"delay\(integral"):
        normal_form(model)
