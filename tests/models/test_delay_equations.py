"""The classical delay equations against known values and criteria."""

import math

import pytest
from model_properties import draws

import cepi
from cepi import models


@pytest.mark.parametrize(
    ("model", "time", "expected"),
    [
        (models.hutchinson(x=4), 20, 7.612070744641),
        (models.mackey_glass(), 100, 0.8972074439897),
        (models.nicholson(), 50, 420.2119844155),
        (models.neutral_logistic(), 3.5, 0.9806519095894),
        (models.volterra(), 20, 0.08170354904448),
    ],
    ids=repr,
)
def test_solutions_are_positive_and_match_the_method_of_steps(model, time, expected):
    x = cepi.simulate(model, time, rtol=1e-10)["x"]
    assert x.min() > 0 and x[-1] == pytest.approx(expected, rel=1e-7)


def test_large_delays_keep_solutions_between_their_bounds():
    assert 0 < (x := cepi.simulate(models.hutchinson(tau=8), 300)["x"]).min() < x.max() <= 5 * math.exp(4)
    chaos = cepi.simulate(models.mackey_glass(tau=25), 3000)["x"][200:]
    assert 0.24 < chaos.min() < 0.35 and 1.3 < chaos.max() < 1.39


@pytest.mark.parametrize("model", [models.mackey_glass(beta0=0.08), models.nicholson(tau=65)], ids=repr)
def test_too_few_births_lead_to_extinction(model):
    assert cepi.r0(model) < 1
    assert 0 < cepi.simulate(model, [0, 4000])["x"][-1] < 1e-12


def test_the_neutral_logistic_criterion():
    for v in draws(7, 8, r=(0.3, 2), rho=(0.05, 1), tau=(0.3, 3)):
        weight = v["r"] * v["rho"]
        expected = weight < 1 and v["r"] * v["tau"] < math.sqrt(1 - weight**2) * math.acos(-weight)
        assert cepi.stability(cepi.equilibrium(models.neutral_logistic(**v), near={"x": 1})).stable == expected


@pytest.mark.parametrize("tau", [0.1, 1, 30])
def test_volterras_memory_makes_exactly_one_pair_unstable(tau):
    state = cepi.equilibrium(models.volterra(tau=tau), near={"x": 0.1, "y": 20})
    assert sum(root.real > 0 for root in cepi.stability(state).roots) == 2
