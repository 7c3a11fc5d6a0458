import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cepi

T, AGES = np.linspace(0, 2, 5), np.linspace(0, 3, 7)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def by_age(name="S"):
    m = cepi.Model("<b>$title$</b>", max_age=3)
    m.compartments(**{name: 1})
    (i,) = m.densities(i=1)
    m.define(total=cepi.integral(i))
    values = {name: np.exp(-T), "i": np.outer(1 + T, AGES), "total": 4.5 * (1 + T)}
    return cepi.Solution(m, T, values, "auto", {}, age=AGES)


def test_it_is_a_mapping_by_name_or_symbol_and_pickles():
    solution = pickle.loads(pickle.dumps(by_age()))
    symbol = solution.model["S"]
    assert list(solution) == ["S", "i", "total"]
    assert symbol in solution
    np.testing.assert_array_equal(solution[symbol], np.exp(-T))
    with pytest.raises(KeyError, match="Did you mean 'total'"):
        solution["totl"]


def test_tables_keep_each_value_at_its_time_and_age():
    solution = by_age()
    assert list(solution.to_pandas()) == ["S", "total"]
    assert solution.to_pandas("i", "S").loc[(1.5, 2.0)].tolist() == [5.0, np.exp(-1.5)]
    assert solution.to_xarray()["i"].sel(t=1.5, age=2.0) == 5.0


def test_a_state_may_have_the_name_of_an_axis():
    solution = by_age("t")
    assert solution.to_pandas().index.name == "t_"
    np.testing.assert_array_equal(solution.to_xarray()["t"], np.exp(-T))


def test_the_notebook_table_keeps_names_as_text():
    html = by_age("<script>")._repr_html_()
    assert "<script>" not in html
    assert "<b>" not in html
    assert "<td>&lt;script&gt;</td><td>5</td><td>1</td><td>0.1353353</td>" in html
    assert "<td>i</td><td>5 x 7</td>" in html


def test_the_default_plot_shows_states_and_sums_densities_over_age():
    ax = by_age("_$x^$").plot(log=True)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r" _\$x^\$", "i (all ages)"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 4.5 * (1 + T))
    assert (ax.get_xlabel(), ax.get_yscale()) == ("time", "log")


def test_a_density_is_a_map_and_must_be_alone():
    ax = by_age().plot("i")
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.outer(AGES, 1 + T))
    assert ax.get_ylabel() == "age"
    with pytest.raises(cepi.ModelError, match="by itself"):
        by_age().plot("i", "S")
    with pytest.raises(cepi.ModelError, match="one number at each time"):
        by_age().plot_phase("S", "i")


def nullclines(ax):
    return [np.concatenate([path.vertices for path in contour.get_paths()]).T for contour in ax.collections[:2]]


def test_nullclines_use_the_conserved_total():
    model = cepi.models.sirs(beta=0.5, gamma=0.2, omega=0.05, mu=0.01)
    (S, I), (S_flat, I_flat) = nullclines(cepi.simulate(model, 200).plot_phase("S", "I"))
    np.testing.assert_allclose(0.01 - 0.5 * S * I - 0.01 * S + 0.05 * (1 - S - I), 0, atol=1e-6)
    assert (np.minimum(abs(S_flat - 0.42), abs(I_flat)) < 5e-3).all()


@pytest.mark.parametrize(("model", "names"), [(cepi.models.seir(), "SI"), (cepi.models.volterra(), "xy")])
def test_no_nullclines_are_drawn_where_the_plane_has_none(model, names):
    solution = cepi.simulate(model, 40)
    assert not solution.plot_phase(*names).collections
    with pytest.raises(cepi.ModelError, match="no nullclines"):
        solution.plot_phase(*names, nullclines=True)
