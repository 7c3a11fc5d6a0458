"""Distributed delays of a known signal, against quadrature."""

import itertools
import math

import numpy as np
import pytest
from delay_problems import equations
from numpy.testing import assert_allclose
from scipy import integrate

import cepi
from cepi import Distribution, Exponential, Gamma, LogNormal, Table, Uniform, Weibull, delay, exp, lag, simulate, t


def gamma(shape, scale):
    return lambda s: s ** (shape - 1) * math.exp(-s / scale) / (math.gamma(shape) * scale**shape)


def lognormal(mu, sigma):
    return lambda s: math.exp(-(((math.log(s) - mu) / sigma) ** 2) / 2) / (s * sigma * math.sqrt(2 * math.pi))


DAYS = np.arange(15.0)
SHARES = np.sin(DAYS * np.pi / 14).round(3) ** 2
# A distribution, the same weight for SciPy, and the lags between which it is smooth.
WEIGHTS = {
    "uniform": (Uniform(2, 5), lambda s: 1 / 3, [2, 5]),
    "narrow": (Uniform(2, 2 + 2**-30), lambda s: 2**30, [2, 2 + 2**-30]),
    "exponential": (Exponential(0.7), gamma(1, 1 / 0.7), [0, math.inf]),
    "erlang": (Gamma(3, 2), gamma(3, 2), [0, math.inf]),
    "gamma": (Gamma(6.5, 2), gamma(6.5, 2), [0, math.inf]),
    "singular": (Weibull(0.5, 3), lambda s: math.exp(-math.sqrt(s / 3)) / math.sqrt(12 * s), [0, 1, math.inf]),
    "lognormal": (LogNormal(1, 1.5), lognormal(1, 1.5), [0, 1, math.inf]),
    "peaked": (LogNormal(2, 0.01), lognormal(2, 0.01), [6.5, 8.5]),
    "heavy": (Distribution((1 + lag) ** -1.5), lambda s: (1 + s) ** -1.5, [0, math.inf]),
    "singular stop": (Distribution((7 - lag) ** -0.5, 3, 7), lambda s: (7 - s) ** -0.5, [3, 7]),
    "table": (Distribution(Table(DAYS, SHARES)(lag)), lambda s: np.interp(s, DAYS, SHARES), DAYS),
}


def convolution(weight, edges, signal, time):
    edges = np.unique([*edges, np.clip(time, edges[0], edges[-1])])
    return sum(
        integrate.quad(lambda s: weight(s) * signal(time - s), low, high, epsabs=0, epsrel=1e-9, limit=200)[0]
        for low, high in itertools.pairwise(edges)
    )


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_definition_that_is_a_convolution(name):
    by, weight, edges = WEIGHTS[name]
    model = equations(lambda x: cepi.cos(t), 2)
    model.define(U=delay(model["x"] ** 2, by))
    times = [0, 3.3, 30]
    solution = simulate(model, times, rtol=1e-7, history={"x": 1})
    truth = [convolution(weight, edges, lambda s: (2 + math.sin(s)) ** 2 if s > 0 else 1, time) for time in times]
    assert_allclose(solution["U"], truth, 1e-6)


@pytest.mark.parametrize("name", ["uniform", "table", "gamma"])
def test_a_convolution_keeps_its_digits_in_a_trough(name):
    by, weight, edges = WEIGHTS[name]
    model = equations(lambda x: -x, 1)
    model.define(U=delay(model["x"], by))
    truth = convolution(weight, np.minimum(edges, 600), lambda s: math.exp(-max(s, 0)), 500)
    assert truth < 1e-90
    assert simulate(model, [0, 500])["U"][-1] == pytest.approx(truth, rel=1e-5, abs=0)


@pytest.mark.parametrize("fall", [0, 1], ids=["steady", "into a trough"])
@pytest.mark.parametrize("name", ["gamma", "singular", "peaked", "heavy", "singular stop", "table"])
def test_a_convolution_that_drives_a_state_for_many_steps(name, fall, simd):
    """The rates read the far past from forecasts, which must hold at every time, as the signal waves or dies."""
    by, weight, edges = WEIGHTS[name]
    model = equations(lambda x, y: ((cepi.cos(t) - fall) * x, delay(x, by) - 2 * y), {"x": 1, "y": 1})
    model.define(U=delay(model["x"], by))
    solution = simulate(model, np.linspace(0, 120, 8), rtol=1e-7)
    for time, found in zip(solution.t[1::2], solution["U"][1::2], strict=True):
        cuts = np.clip([*edges, *np.arange(10, time, 10)], edges[0], edges[-1])
        truth = convolution(weight, np.sort(cuts), lambda s: math.exp(math.sin(s) - fall * s) if s > 0 else 1, time)
        assert found == pytest.approx(truth, rel=1e-6, abs=0)


def test_nested_delays():
    model = equations(lambda x: x / 10, exp(t / 10))
    model.define(U=delay(delay(model["x"], 1) * delay(model["x"], Exponential(1)), Uniform(0, 2)))
    solution = simulate(model, 10)
    assert_allclose(solution["U"], np.exp(solution.t / 5 - 0.1) / 1.1 * (1 - math.exp(-0.4)) / 0.4, 1e-6)


def test_a_weight_that_is_not_integrable_needs_a_history_of_zero():
    model = equations(lambda x: -delay(x, Distribution(1)), 1)
    with pytest.raises(cepi.ModelError, match="not integrable"):
        simulate(model, 10)
    solution = simulate(model, 100, history={"x": 0})
    assert_allclose(solution["x"], np.cos(solution.t), atol=1e-5)


@pytest.mark.parametrize("by", [1, 1 + cepi.sin(t) / 2, Uniform(1, 2), Distribution((1 + lag) ** -2)])
def test_memory_is_bounded_by_the_window(by, monkeypatch):
    # Keeping these 300,000 steps would take 19 MB or more, and doubling a ring needs three times its size.
    monkeypatch.setenv("CEPI_MEMORY_GB", "0.015")
    model = equations(lambda x: 1 - x + (delay(x, by) - 1) / 10, 2)
    if isinstance(by, Distribution) and type(by) is not Uniform:
        monkeypatch.setenv("CEPI_MEMORY_GB", "0.001")
        assert simulate(model, [0, 2000], dt=0.1)["x"][-1] == pytest.approx(1, abs=1e-4)
    else:
        assert simulate(model, [0, 3000], dt=0.01)["x"][-1] == pytest.approx(1, abs=1e-9)


def test_a_lag_that_suddenly_reaches_far_back():
    model = equations(lambda x, y: (1, delay(x, cepi.where(t < 1999, 0.1, 1500))), {"x": 0, "y": 0})
    truth = 1998.9**2 / 2 + 499.5
    assert simulate(model, [0, 2000], dt=0.01)["y"][-1] == pytest.approx(truth, rel=1e-9)


def test_a_history_far_beyond_the_run():
    model = equations(lambda x: delay(x, Uniform(1e6, 1e6 + 1)), cepi.cos(3 * t))
    solution = simulate(model, 5)

    def twice_integrated(time):
        return (np.cos(3 * (time - 1e6 - 1)) - np.cos(3 * (time - 1e6))) / 9

    assert_allclose(solution["x"], 1 + twice_integrated(solution.t) - twice_integrated(0), 1e-6)


def test_a_history_that_cancels_to_zero():
    model = equations(lambda x: 0, 0.5 + cepi.cos(t) / 5)
    model.define(V=delay(model["x"] - 0.51 - 0.51 * cepi.log(model["x"] / 0.51), Distribution(exp(-lag), 0, 3)))

    def signal(time):
        x = 0.5 + math.cos(time) / 5
        return x - 0.51 - 0.51 * math.log(x / 0.51)

    truth = convolution(lambda s: math.exp(-s), [0, 3], signal, 0)
    assert simulate(model, [0, 1], rtol=1e-11)["V"][0] == pytest.approx(truth, rel=1e-9)


def test_a_weight_at_the_tightest_tolerance():
    model = equations(lambda x: 0, 3)
    model.define(U=delay(model["x"], LogNormal(1.6, 0.3)))
    assert_allclose(simulate(model, [0, 5, 1000], rtol=1e-14)["U"], 3, 1e-12)
