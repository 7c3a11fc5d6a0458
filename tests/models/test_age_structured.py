"""The catalogue's models with ages, where their keywords change their structure."""

import numpy as np
import pytest

import cepi
from cepi import age, exp, models


@pytest.mark.parametrize(("v", "cost"), [(0, 23.0798497798), (0.27128, 7.6522422766)])
def test_the_screening_cost_starts_from_the_total_on_the_grid(v, cost):
    solution = cepi.simulate(models.sir_screening(v=v, max_age=80), np.arange(121) / 2, method="euler", dt=0.5, da=1)
    assert solution["cost"][:-1].sum() / 2 == pytest.approx(cost, rel=1e-10)
    assert solution["R"][0] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("build", "own"),
    [
        (models.gurtin_maccamy, {"m": lambda a, P: 0.02 + 0.002 * P, "b": lambda a, P: exp(-a / 9 - 0.02 * P)}),
        (models.di_blasio, {"b": lambda a, F: exp(-a / 9 - 0.005 * F)}),
        (models.sinestrari, {"m": lambda t, a, u: 0.02 + 0.05 * u, "b": lambda t, a, u: exp(-a / 9)}),
        (models.recruitment, {"phi": lambda E: exp(-2 * E), "beta": exp(-age / 9)}),
        (models.siq_relapse, {"f": lambda S, J: S * J / (1 + 0.5 * S + 2 * J), "beta": exp(-age / 9)}),
    ],
)
def test_functions_of_ones_own_take_their_arguments_in_the_documented_order(build, own):
    mine, built_in = (
        cepi.simulate(model, [0, 15], method="euler", dt=0.25, da=0.5)["B"]
        for model in (build(max_age=40, **own), build(max_age=40, beta=exp(-age / 9)))
    )
    assert mine == pytest.approx(built_in, rel=1e-12)
