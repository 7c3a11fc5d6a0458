import math
import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oscillators import at_zero, cubic, half_range, rotating, scalar

import cepi
from cepi import age, delay, derivative, exp, integral, models, tanh, where

# For each model: the two frequencies, then each delay with Re c1 in the scaling I - I* = 2 Re w.
QUARANTINE = [
    (models.sqir, {}, (0.6748800497842, 0.6656149468771), {
        3.992641247135: -143335.7192578, 4.916955758467: -104055.6257726, 13.3027183626: -159246.2089294,
        14.35662555053: -62557.7108649, 22.61279547806: -164978.5854943, 23.79629534259: -35499.12945866}),
    (models.sqeir, {}, (0.5898720758606, 0.5726135987464), {
        4.128570721937: -124796.1581854, 6.201978666152: -52089.09435657, 14.78034686851: -173916.2483047,
        17.17479754599: 3210.254613259, 25.43212301508: -197311.62177, 28.14761642584: 36166.16336103}),
    (models.sqeir, {"q": 150}, (0.6012234263226, 0.5609510741482), {
        3.363404555068: -106791.8078683, 7.067722555151: 69135.91547308, 13.81407070028: -252626.110889,
        18.26867322045: 147599.4946471, 24.2647368455: -313359.4826158, 29.46962388575: 180583.6059086}),
    (models.sqeir, {"q": 75, "eta": 365, "beta": 60.033305864726}, (0.6517568919027, 0.6466858569301), {
        4.324793131859: -135599.0748109, 4.875349386625: -114400.7888751, 13.96517497552: -137082.8042156,
        14.59132699747: -84264.01266571, 23.60555681918: -134757.3715038, 24.30730460831: -63683.37100173}),
    (models.sqeir, {"q": 75}, (), {}),
]  # fmt: skip


def values(points):
    return [point.value for point in points]


@pytest.mark.parametrize(("build", "changes", "frequencies", "expected"), QUARANTINE)
def test_every_reporting_delay_below_thirty_years(build, changes, frequencies, expected):
    points = cepi.hopf_points(cepi.endemic(build(**changes)), "T", (0, 30))
    assert values(points) == pytest.approx(list(expected), rel=1e-10)
    assert [point.frequency for point in points] == pytest.approx(frequencies * 3, rel=1e-10)
    assert [point.direction for point in points] == [1, -1] * (len(expected) // 2)
    assert [p.c1.real / abs(p.eigenvector["I"]) ** 2 for p in points] == pytest.approx(
        list(expected.values()), rel=1e-8
    )
    assert [point.supercritical for point in points] == [c < 0 for c in expected.values()]


def test_a_close_pair_is_found_until_it_merges():
    def pair(model):
        return cepi.hopf_points(cepi.endemic(model), "T", (2, 6))

    assert values(pair(models.sqir(q=71.9))) == pytest.approx([4.433338902918, 4.469652958549], rel=1e-9)
    assert [point.direction for point in pair(models.sqir(q=71.89535557003 + 1e-8))] == [1, -1]
    assert pair(models.sqir(q=71.89535557003 - 1e-8)) == []


def test_the_two_neurons_of_dde_biftool():
    m = cepi.Model()
    (x, y), (a,) = m.compartments(x=0, y=0), m.parameters(a=2.34)
    m.equation(x, -0.5 * x - tanh(delay(x, 1.5)) + tanh(delay(y, 0.2)))
    m.equation(y, -0.5 * y - tanh(delay(y, 1.5)) + a * tanh(delay(x, 0.2)))
    (point,) = cepi.hopf_points(at_zero(m), "a", (0, 5))
    assert (point.value, point.frequency) == pytest.approx((0.807123224967979, 0.78196516212093), rel=1e-11)
    assert point.lyapunov == pytest.approx(-0.39616, abs=5e-6)


def test_wrights_equation():
    points = cepi.hopf_points(scalar(lambda x, a: -a * delay(x, 1) * (1 + x), a=1), "a", (0, 15))
    a = math.pi / 2
    assert values(points) == pytest.approx([a, 5 * a, 9 * a], rel=1e-13)
    assert [point.frequency for point in points] == pytest.approx(values(points), rel=1e-13)
    assert points[0].c1.real == pytest.approx(a * (1 - 3 * a) / (5 * (1 + a**2)), rel=1e-9)


def test_the_cubic_equation():
    (point,) = cepi.hopf_points(cubic(), "gamma", (0, 3))
    assert point.speed == pytest.approx((math.pi / 2 + 1j) / (1 + math.pi**2 / 4), rel=1e-8)
    assert point.c1 == pytest.approx(-4j / (1 + 0.5j * math.pi), rel=1e-9)


@pytest.mark.parametrize(
    ("model", "near", "top", "expected"),
    [
        (models.hutchinson(), 5, 10, [(math.pi, 0.5)]),
        (models.mackey_glass(), 1, 15, [(4.708196289361, 0.3872983346207)]),
        (models.nicholson(), 420, 80, [(4.355492328897, 0.4149435504514), (34.68694400209, 0.0724874162625)]),
        (models.neutral_logistic(), 1, 5, [(2.271025041437, 0.872871560944)]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_classical_delay_equations(model, near, top, expected):
    points = cepi.hopf_points(cepi.equilibrium(model, near={"x": near}), "tau", (0, top))
    assert np.array([(p.value, p.frequency) for p in points]) == pytest.approx(np.array(expected), rel=1e-11)


@pytest.fixture(scope="module")
def linear_neutral():
    def rhs(x, a, b, c, tau):
        return -a * delay(derivative(x), tau) - b * x - c * delay(x, tau)

    return scalar(rhs, a=0.5, b=1, c=2, tau=1).model


@settings(max_examples=2, deadline=None, derandomize=True)
@given(alpha=st.floats(-0.6, 0.6), beta=st.floats(-1, 1), gamma=st.floats(1.1, 3))
@example(alpha=0.5, beta=1, gamma=2)
@example(alpha=0, beta=1, gamma=2)
def test_all_crossings_of_a_linear_neutral_equation(linear_neutral, alpha, beta, gamma):
    frequency = math.sqrt((gamma**2 - beta**2) / (1 - alpha**2))
    phase = math.atan2(frequency * (gamma - alpha * beta), -(alpha * frequency**2 + beta * gamma))
    points = cepi.hopf_points(at_zero(linear_neutral.replace(a=alpha, b=beta, c=gamma)), "tau", (0, 4))
    assert values(points) == pytest.approx(np.arange(phase, 4 * frequency, 2 * math.pi) / frequency, rel=1e-11)
    assert all(point.direction == 1 and point.supercritical is None for point in points)


def test_lorenz_is_subcritical_and_the_range_need_not_hold_the_start():
    m = cepi.Model()
    (x, y, z), (rho,) = m.compartments(x=1, y=1, z=1), m.parameters(rho=10)
    for state, rhs in ((x, 10 * (y - x)), (y, x * (rho - z) - y), (z, x * y - 8 / 3 * z)):
        m.equation(state, rhs)
    for bounds in ((20, 30), (0, 30)):  # The second holds the pitchfork, and so the mirror image too.
        (point,) = cepi.hopf_points(cepi.equilibrium(m, near={"x": 5, "y": 5, "z": 9}), "rho", bounds)
        assert point.value == pytest.approx(470 / 19, rel=1e-12) and point.supercritical is False
        assert point.equilibrium["x"] > 0


def test_a_branch_is_followed_round_its_folds():
    m = cepi.Model()
    (x, y, s), (p,) = m.compartments(x=0, y=0, s=-2), m.parameters(p=-6)
    m.equation(s, p + s - s**3)
    m.equation(x, s * (s - 0.9) * x - y)
    m.equation(y, s * (s - 0.9) * y + x)
    points = cepi.hopf_points(cepi.equilibrium(m), "p", (-6, 6))
    assert values(points) == pytest.approx([0.9**3 - 0.9, 0], abs=1e-12)
    assert [point.speed.real for point in points] == pytest.approx([0.9 / (3 * 0.81 - 1), 0.9], rel=1e-7)


def test_a_window_that_is_a_millionth_of_the_range():
    state = rotating(lambda r2, p: (p - 0.01) * (0.011 - p) / (1e-4 + p**2) - r2, p=500)
    assert values(cepi.hopf_points(state, "p", (0, 1000))) == pytest.approx([0.01, 0.011], rel=1e-10)


def test_a_pair_that_barely_crosses_between_strongly_damped_values():
    state = rotating(lambda r2, p: 1e-10 - (p - 0.123) ** 2 - r2, p=2)
    assert values(cepi.hopf_points(state, "p", (-2, 2))) == pytest.approx([0.12299, 0.12301], rel=1e-9)


def test_the_renewal_equation_of_breda_and_others():
    m = cepi.Model(max_age=3)
    (b,), (g,) = m.densities(b=0.5), m.parameters(g=3)
    m.infection(None, b, g / 2 * integral(where(age > 1, b * (1 - b), 0)))
    (point,) = cepi.hopf_points(cepi.endemic(m), "g", (1.5, 4.2))
    assert (point.value, point.frequency) == pytest.approx((2 + math.pi / 2, math.pi / 2), rel=1e-10)
    g = point.value + 1e-7
    mean = 0.5 + math.pi / (4 * g)
    assert half_range(point, "b", 1e-7) == pytest.approx(math.sqrt(2 * mean * (1 - 1 / g - mean)), rel=1e-6)


def test_densities_with_constant_rates_match_their_compartments():
    def seirs(by_age):
        m = cepi.Model()
        (S,), (k,) = m.compartments(S=0.9), m.parameters(k=20)
        (I,) = m.densities(I=0.1 * exp(-age)) if by_age else m.compartments(I=0.1)
        cases = integral(I) if by_age else I
        m.infection(S, I, 3 * S * cases / (1 + k * delay(cases, 4) ** 2))
        m.flow(I, S, (0.5 + cases) * I)
        return cepi.hopf_points(cepi.endemic(m), "k", (8, 20))

    (density,), (compartment,) = seirs(True), seirs(False)
    assert (density.value, density.speed) == pytest.approx((compartment.value, compartment.speed), rel=1e-6)
    assert half_range(density, "S", 1) == pytest.approx(half_range(compartment, "S", 1), rel=1e-6)


def test_identical_parts_cross_together_and_get_no_coefficient():
    m = cepi.Model()
    (a,) = m.parameters(a=1)
    for state in m.compartments(x=0, y=0):
        m.equation(state, -a * delay(state, 1) * (1 + state))
    with pytest.warns(cepi.CepiWarning, match="2 pairs"):
        (point,) = cepi.hopf_points(at_zero(m), "a", (1, 2))
    assert point.value == pytest.approx(math.pi / 2, rel=1e-9) and point.supercritical is None


def test_a_centre_is_reported_and_not_listed():
    with pytest.raises(cepi.SolverError, match="stays on the axis"):
        cepi.hopf_points(rotating(lambda r2, p: p * r2, p=1), "p", (0.5, 2))


@pytest.mark.parametrize(
    ("name", "bounds", "words"),
    [
        ("tau", (0, 1), "not a name"),
        ("I", (0, 1), "only a parameter"),
        ("T", (3, 1), "low < high"),
        ("T", (0, math.inf), "finite"),
        ("T", 30, "pair of numbers"),
        ("T", (-1, 3), "T = -1"),
    ],
)
def test_bad_requests_are_refused(name, bounds, words):
    with pytest.raises(cepi.ModelError, match=words):
        cepi.hopf_points(cepi.endemic(models.sqir()), name, bounds)


def test_other_refusals():
    with pytest.raises(cepi.ModelError, match="takes an Equilibrium"):
        cepi.hopf_points(models.sqir(), "T", (0, 1))
    with pytest.raises(cepi.ModelError, match="infinitely many roots"):
        cepi.hopf_points(cepi.equilibrium(models.neutral_logistic(), near={"x": 1}), "rho", (0, 2))
    with pytest.warns(cepi.CepiWarning, match="exists only"):
        assert cepi.hopf_points(cepi.endemic(models.nicholson()), "tau", (60, 70)) == []


def test_points_pickle_and_draw():
    points = pickle.loads(pickle.dumps(cepi.hopf_points(cepi.endemic(models.nicholson()), "tau", (0, 50))))
    ax = points.plot()
    (dashed,) = (line for line in ax.lines if line.get_linestyle() == "--")
    assert dashed.get_xdata()[[0, -1]] == pytest.approx(values(points))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("tau", "x") and "supercritical" in points._repr_html_()
