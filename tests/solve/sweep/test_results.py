import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sweep_models import decay, sir

import cepi

TIMES = np.linspace(0, 2, 5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_labels_lead_to_the_right_member():
    result = cepi.sweep(decay(), {"k": [1, 2, 3], "y": [5, 7]}, TIMES, keep="y", summaries="final")
    data = result.to_xarray()
    assert data["y"].dims == ("k", "y(0)", "t")
    assert float(data["y"].loc[2, 7, 0.5]) == pytest.approx(7 / np.e, rel=1e-5)
    assert result.to_pandas().loc[(3, 5), "y_final"] == pytest.approx(5 * np.exp(-6), rel=1e-5)
    assert result.to_pandas("y").loc[(2, 7, 0.5), "y"] == pytest.approx(7 / np.e, rel=1e-5)


def test_a_table_keeps_its_columns():
    result = cepi.sweep(decay(), pd.DataFrame({"k": [1, 2]}, index=[10, 20]), TIMES)
    assert float(result.to_xarray().k.sel(sample=20)) == 2
    assert result.to_pandas().loc[(20, 1.0)].to_dict() == pytest.approx({"k": 2, "y": np.exp(-2)}, rel=1e-5)


def test_names_that_clash_with_axes_and_markup_stay_apart():
    m = cepi.Model("<b>")
    (t,) = m.compartments(t=1)
    (k,) = m.parameters(**{"$k_$": 1})
    m.flow(t, None, k * t)
    result = cepi.sweep(m, {"$k_$": [1, 2]}, TIMES)
    assert result.to_xarray()["t"].dims == ("$k_$", "t_")
    assert "<b>" not in result._repr_html_()
    result.plot().figure.canvas.draw()


def test_curves_and_bands_show_the_members():
    result = cepi.sweep(sir(), {"beta": [0.3, 0.6]}, 50)
    ax = result.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "I")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result["I"][1])
    ax = cepi.sweep(decay(), {"k": np.linspace(0, 2, 101)}, TIMES).plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-TIMES), rtol=1e-5)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(np.exp(-3.8), rel=1e-5)


def test_a_map_marks_its_level():
    grid = {"beta": np.linspace(1, 0.1, 10), "gamma": np.linspace(0.15, 0.5, 7)}
    ax = cepi.scan(lambda model: model.values["beta"] / model.values["gamma"], sir(), grid).plot(level=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta", "gamma")
    np.testing.assert_allclose(*ax.collections[1].get_paths()[0].vertices.T, rtol=0.03)


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_the_summaries_of_a_table_are_drawn(columns):
    table = pd.DataFrame(
        np.random.default_rng(0).uniform(0.1, 1, (20, columns)), columns=["beta", "gamma", "S"][:columns]
    )
    ax = cepi.sweep(sir(), table, 10, summaries="peak").plot("I", "peak")
    assert ax.get_xlabel() == ("beta" if columns < 3 else "peak of I")
