import pickle

import numpy as np
import pandas as pd
import pytest
from sweep_models import sir

import cepi

GRID = {"beta": [0.1, 0.3, 0.8], "gamma": [0.2, 0.4]}
RATIO = np.divide.outer(*GRID.values())


def ratio(model):
    return model.values["beta"] / model.values["gamma"]


def test_a_scan_stands_for_its_array():
    result = pickle.loads(pickle.dumps(cepi.scan(ratio, sir(), GRID, threads=2)))
    np.testing.assert_array_equal(result, RATIO)
    np.testing.assert_array_equal(result[result > 1], RATIO[RATIO > 1])
    assert (result.shape, result[2, 0], result.max()) == ((3, 2), 4, 4)
    assert result.to_xarray().sel(beta=0.8, gamma=0.4) == 2
    assert result.to_pandas().loc[(0.8, 0.4), "ratio"] == 2


def test_the_r0_surface():
    np.testing.assert_allclose(cepi.scan(cepi.r0, sir(), GRID).values, RATIO, rtol=1e-12)


def test_values_of_every_kind():
    def function(model):
        r = ratio(model)
        return {"grows": r > 1, "pair": [r, 1j], "excess": r - 1 if r > 1 else None, "model": model}

    result = cepi.scan(function, sir(), GRID)
    assert result["grows"].dtype == bool
    np.testing.assert_array_equal(result["pair"][..., 0], RATIO)
    np.testing.assert_array_equal(result["excess"], np.where(RATIO > 1, RATIO - 1, np.nan))
    assert result["model"][1, 1].values["gamma"] == 0.4
    assert result.to_xarray()["pair"].shape == (3, 2, 2)
    assert len(result.to_pandas()) == 12


def test_a_table_keeps_its_index():
    table = pd.DataFrame({"beta": [1, 2], "gamma": [4, 1]}, index=pd.Index(["low", "high"], name="scenario"))
    assert cepi.scan(ratio, sir(), table).to_pandas().loc["high"].to_dict() == {"beta": 2, "gamma": 1, "ratio": 2}


def test_a_member_that_raises_is_marked():
    with pytest.warns(cepi.CepiWarning, match="1 of 6 members failed.*ZeroDivisionError") as caught:
        result = cepi.scan(lambda model: 1 / (ratio(model) - 4), sir(), GRID)
    assert len(caught) == 1
    assert list(result.reasons) == [(2, 0)]
    np.testing.assert_array_equal(np.isnan(result), RATIO == 4)


def test_a_function_that_always_raises_shows_its_own_error():
    with pytest.raises(AttributeError, match="nothing"):
        cepi.scan(lambda model: model.nothing, sir(), GRID)


def test_bad_input_gets_a_clear_error():
    with pytest.raises(cepi.ModelError, match="must be a function"):
        cepi.scan(sir(), ratio, GRID)
    with pytest.raises(cepi.ModelError, match="gamma = 0"):
        cepi.scan(ratio, sir(), {"gamma": [1, 0]})
    with pytest.raises(cepi.ModelError, match="GB of memory"):
        cepi.scan(ratio, sir(), dict.fromkeys(GRID, np.ones(10**6)))
