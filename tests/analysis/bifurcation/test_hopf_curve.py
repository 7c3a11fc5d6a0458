import math
import pickle

import numpy as np
import pytest
from oscillators import rotating, scalar

import cepi
from cepi import delay, models


def test_the_boundary_of_hayes():
    state = scalar(lambda x, a, b: -a * delay(x, 1) - b * x, a=1, b=0)
    curve = cepi.hopf_curve(cepi.hopf_points(state, "a", (0, 2))[0], "b", (-3, 3))
    w = curve.frequency
    assert curve["a"] == pytest.approx(w / np.sin(w), rel=1e-9)
    assert curve["b"] == pytest.approx(-w / np.tan(w), abs=1e-9)
    # It ends at the range, and where the pair meets at zero.
    assert sorted(curve["b"][[0, -1]]) == pytest.approx([-1, 3], abs=1e-5)


def test_a_loop_closes_with_exact_extremes_and_its_coefficient():
    state = rotating(lambda r2, p, q: 1 - p**2 - q**2 + q * r2, p=0, q=0.6)
    curve = pickle.loads(pickle.dumps(cepi.hopf_curve(cepi.hopf_points(state, "p", (0, 2))[0], "q", (-2, 2))))
    assert curve.closed and curve["p"] ** 2 + curve["q"] ** 2 == pytest.approx(1, abs=1e-10)
    assert (curve["p"].min(), curve["p"].max(), curve["q"].min(), curve["q"].max()) == pytest.approx((-1, 1, -1, 1))
    assert curve.lyapunov == pytest.approx(2 * curve["q"], abs=1e-9)
    for q in (0.6, -0.28):
        assert [point.value for point in curve.at(q)] == pytest.approx([-math.sqrt(1 - q**2), math.sqrt(1 - q**2)])
    ax = curve.plot()
    assert {line.get_linestyle() for line in ax.lines} == {"-", "--"} and ax.get_ylabel() == "q"


@pytest.mark.parametrize(("build", "least"), [(models.sqir, 71.89535557003), (models.sqeir, 84.86021364071)])
def test_the_weakest_response_that_makes_waves(build, least):
    points = cepi.hopf_points(cepi.endemic(build()), "T", (2, 8))
    curve = cepi.hopf_curve(points[0], "q", (60, build().values["q"] + 1))
    assert curve["q"].min() == pytest.approx(least, rel=1e-10)
    again = curve.at(build().values["q"])
    assert [(p.value, p.lyapunov) for p in again] == [pytest.approx((p.value, p.lyapunov), rel=1e-8) for p in points]


def test_the_longest_latency_that_allows_waves_at_a_fixed_r0():
    model = models.sqeir(q=75, eta=365)
    model = model.replace(beta=60.03125 * (1 + model["mu"] / model["eta"]))
    curve = cepi.hopf_curve(cepi.hopf_points(cepi.endemic(model), "T", (4, 4.5))[0], "eta", (100, 365))
    assert curve["eta"].min() == pytest.approx(251.1067994736, rel=1e-9)


def test_the_first_parameter_keeps_to_its_range():
    point = cepi.hopf_points(cepi.equilibrium(models.hutchinson(), near={"x": 5}), "tau", (0, 4))[0]
    curve = cepi.hopf_curve(point, "r", (0, 3), within=(0, 10))
    assert curve["r"] * curve["tau"] == pytest.approx(math.pi / 2) and curve["tau"].max() == 10
    with pytest.raises(cepi.ModelError, match="second parameter"):
        cepi.hopf_curve(point, "tau", (0, 3))
    with pytest.raises(cepi.ModelError, match=r"points\[0\]"):
        cepi.hopf_curve([point], "r", (0, 3))


def test_a_curve_in_a_model_with_a_density():
    m = cepi.Model(max_age=3)
    (b,), (g, h) = m.densities(b=0.5), m.parameters(g=3, h=1)
    m.infection(None, b, g * h / 2 * cepi.integral(cepi.where(cepi.age > 1, b * (1 - b), 0)))
    curve = cepi.hopf_curve(cepi.hopf_points(cepi.endemic(m), "g", (3, 4))[0], "h", (0.9, 1.1))
    assert curve["g"] * curve["h"] == pytest.approx(2 + math.pi / 2, rel=1e-9)
