"""What a solution says about itself, and the progress bar."""

import numpy as np
import pytest
from delay_problems import linear
from numpy.testing import assert_allclose

from cepi import simulate
from cepi.solve import progress


def test_tables_hold_the_states_and_definitions():
    model = linear(tau=5)
    model.define(twice=2 * model["x"])
    solution = simulate(model, [0, 1, 3])
    assert (solution.method, solution.stats["stiff_steps"]) == ("explicit", 0)
    assert solution.stats["evaluations"] >= 6 * solution.stats["steps"] > 0
    assert_allclose(solution.to_pandas().loc[3.0], [-2, -4])
    assert_allclose(solution.to_xarray()["twice"].sel(t=3), -4)


@pytest.mark.parametrize("show", [True, False])
def test_a_long_run_shows_a_bar_unless_it_is_silenced(show, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    solution = simulate(linear(tau=0), [0, 1], dt=2e-7, progress=show)
    assert solution["x"][-1] == pytest.approx(np.exp(-1), rel=1e-8)
    assert ("simulate:" in capsys.readouterr().err) == show
