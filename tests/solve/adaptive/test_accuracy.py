"""Orders of convergence, errors that follow the tolerance, and relative accuracy in small values."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy
from delay_problems import equations, linear
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import cepi
from cepi import Gamma, Uniform, cos, delay, exp, simulate, sin, sqrt, t


def wave(by, transform):
    """A nonlinear equation whose solution is 2 + sin t, given the weight's Laplace transform at 0 and at i."""
    exact = 2 * transform(0).real + transform(1j).real * sin(t) + transform(1j).imag * cos(t)
    return equations(lambda x: cos(t) + (2 + sin(t)) * exact / 4 - x * delay(x, by) / 4, 2 + sin(t))


WAVES = {
    "none": lambda: wave(0, lambda z: 1 + 0j),
    "lag": lambda: wave(1.3, lambda z: np.exp(-1.3 * z + 0j)),
    "short lag": lambda: wave(0.003, lambda z: np.exp(-0.003 * z + 0j)),
    "window": lambda: wave(Uniform(0.7, 1.7), lambda z: (np.exp(-0.7 * z) - np.exp(-1.7 * z)) / z if z else 1 + 0j),
    "gamma": lambda: wave(Gamma(2.5, 0.4), lambda z: (1 + 0.4 * z + 0j) ** -2.5),
    "singular": lambda: wave(Gamma(0.5, 1), lambda z: (1 + z + 0j) ** -0.5),
}


def wave_error(model, **options):
    solution = simulate(model, 12, **options)
    return np.abs(solution["x"] / (2 + np.sin(solution.t)) - 1).max()


@pytest.mark.parametrize("kind", WAVES)
def test_the_error_follows_the_tolerance(kind):
    model = WAVES[kind]()
    for method in ("explicit", "stiff"):
        for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
            assert rtol / 1000 < wave_error(model, method=method, rtol=rtol) < rtol


def order(error, steps=(0.4, 0.2, 0.1, 0.05)):
    return np.polyfit(np.log(steps), np.log([error(dt) for dt in steps]), 1)[0]


@pytest.mark.parametrize("method", ["explicit", "stiff"])
@pytest.mark.parametrize("kind", WAVES)
def test_the_order_is_five_at_every_time(kind, method):
    model = WAVES[kind]()
    assert order(lambda dt: wave_error(model, method=method, rtol=0.5, dt=dt), (0.4, 0.2, 0.1)) > 4.6


def test_the_stiff_method_has_order_seven_at_the_ends_of_its_steps():
    model, truth = equations(lambda x: x * cos(t), 1), math.exp(math.sin(20))

    def error(dt):
        return abs(simulate(model, [0, 20], method="stiff", rtol=0.5, dt=dt)["x"][-1] - truth)

    assert order(error, (0.8, 0.4, 0.2, 0.1)) == pytest.approx(7, abs=0.3)


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_breaks_do_not_lower_the_order(method):
    tau = Fraction(137, 100)
    truth = float(sum((-1) ** k * max(30 - (k - 1) * tau, 0) ** k / math.factorial(k) for k in range(24)))
    model = linear(tau=float(tau))
    assert order(lambda dt: abs(simulate(model, [0, 30], method=method, rtol=0.5, dt=dt)["x"][-1] - truth)) > 4.6


def test_a_long_chain_keeps_its_relative_accuracy():
    def rates(*x):
        return tuple((x[k - 1] if k else 0) - x[k] for k in range(30))

    times = np.array([0, 1, 30, 200])
    solution = simulate(equations(rates, {f"x{k}": float(k == 0) for k in range(30)}), times)
    assert_allclose(solution["x29"], stats.poisson.pmf(29, times), 1e-6)


def test_a_tiny_seed_grows_on_time():
    def rates(x, y):
        return cepi.where(t > 1000, 1e-100, 0), x + 5 * y

    solution = simulate(equations(rates, {"x": 0, "y": 0}), [0, 1040])
    assert solution["y"][-1] == pytest.approx(1e-100 * math.exp(200) / 25, rel=1e-6)


@pytest.mark.parametrize(("rate", "truth"), [(t**9, 0.1), (sqrt(t), 2 / 3)])
def test_leaving_zero_like_a_power(rate, truth):
    assert simulate(equations(lambda x: rate, 0), [0, 1])["x"][-1] == pytest.approx(truth, rel=1e-6)


def test_a_state_that_is_rounding_noise_does_not_stall():
    model = equations(lambda x, y, z: (-x, x, x + y - 1), {"x": 0.7, "y": 0.3, "z": 0})
    solution = simulate(model, 50)
    assert_allclose(solution["x"], 0.7 * np.exp(-solution.t), 1e-6)
    assert np.abs(solution["z"]).max() < 1e-13
    assert solution.stats["steps"] < 1000


def test_underflow_warns_unless_there_is_an_absolute_tolerance():
    model = equations(lambda x: -x, 1)
    with pytest.warns(cepi.CepiWarning, match="x underflows at t = 690"):
        simulate(model, 1000)
    assert abs(simulate(model, 1000, atol=1e-12)["x"][-1]) < 1e-12


@pytest.mark.parametrize("rate", [exp(-((t - 50) ** 2) / 1e-3) / math.sqrt(1e-3 * math.pi), cos(t / 7) ** 1000])
def test_a_smooth_narrow_forcing_is_not_stepped_over(rate):
    truth = 1 if rate.has(sympy.exp) else 7 * 20 * special.beta(0.5, 500.5)
    assert simulate(equations(lambda x: rate, 1), [0, 140 * math.pi])["x"][-1] == pytest.approx(1 + truth, rel=1e-5)


@pytest.mark.parametrize(
    ("rates", "start", "end", "truth"),
    [
        (
            lambda x, y, z: (1e4 * y * z - x / 25, x / 25 - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2),
            (1, 0, 0),
            1e11,
            2.08334015e-8,
        ),
        (lambda x, y: (y, 1e6 * ((1 - x**2) * y - x)), (2, 0), 2, 1.70616773217),
    ],
    ids=["Robertson", "van der Pol"],
)
def test_stiffness_is_found(rates, start, end, truth):
    solution = simulate(equations(rates, dict(zip("xyz", start, strict=False))), [0, end])
    assert solution["x"][-1] == pytest.approx(truth, rel=1e-6)
    assert solution.stats["steps"] < 1500


@pytest.mark.parametrize("by", [1e-6, Uniform(0, 2e-6), Gamma(2.5, 4e-7)])
def test_stiffness_through_a_short_delay_is_found(by):
    solution = simulate(equations(lambda x: 1e4 * (1 + t - delay(x, by)), 1), [0, 10])
    assert solution["x"][-1] == pytest.approx(11 - 1e-4 + 1e-6, abs=1e-8)
    assert solution.stats["steps"] < 500


def test_a_model_that_is_not_stiff_stays_explicit():
    assert simulate(cepi.models.sqir(), 200).method == "explicit"


QUARANTINE = cepi.models.sqir(S=0.9, Q=0, I=0.01, R=0)


@given(st.floats(0, 30), st.floats(1e-3, 5), st.floats(0, 200))
def test_the_total_follows_its_own_equation(T, L, q):
    solution = simulate(QUARANTINE.replace(T=T, L=L, q=q), 40)
    assert_allclose(sum(solution[name] for name in "SQIR"), 1 - 0.09 * np.exp(-solution.t / 80), 1e-9)
    assert (solution["I"] > 0).all()


def test_a_stiff_state_passes_through_zero_while_it_follows_a_delay():
    model = equations(lambda x, y: (1e5 * (delay(y, Gamma(2.5, 1)) - x), cos(t)), {"x": 0, "y": sin(t)})
    solution = simulate(model, 50, rtol=1e-10)
    truth = (np.exp(1j * solution.t) * (1 + 1j) ** -2.5 / (1 + 1e-5j)).imag
    assert_allclose(solution["x"][1:], truth[1:], rtol=0, atol=1e-9)


def test_a_lag_far_beyond_the_run_does_not_blur_its_breaks():
    model = equations(lambda x: cepi.where((t > 0.001) & (t < 0.002), delay(x, 1e12), 0), 1)
    assert simulate(model, [0, 0.01])["x"][-1] == pytest.approx(1.001, rel=1e-12)
