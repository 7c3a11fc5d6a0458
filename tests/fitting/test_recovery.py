"""Known values are found again from data that closed forms produced."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import cepi
from cepi import age, delay, integral

DAYS = np.arange(1.0, 31)


def slopes(result):
    return result._problem.predictor.means_and_slopes(result._optimum.values)[1]


@pytest.mark.parametrize(("history", "value", "slope"), [(None, -0.375, -0.5), ({"y": 0}, 0.5, 1)])
def test_the_derivative_by_a_lag(history, value, slope):
    m = cepi.Model()
    (y,) = m.compartments(y=1)
    (tau,) = m.parameters(tau=0.9)
    m.equation(y, -delay(y, tau))
    first = 0.5 if history is None else 1
    result = cepi.fit(m, {"day": [0.5, 1.5], "y": [first, value]}, {"y": y}, {"tau": (0.6, 1.4)}, history=history)
    assert result["tau"] == pytest.approx(1, abs=1e-6)
    assert slopes(result)[1, 0] == pytest.approx(slope, abs=1e-5)


def test_the_derivative_by_the_date_of_a_switch_is_accurate_far_from_time_zero():
    m = cepi.Model()
    (u,) = m.compartments(u=1)
    (when,) = m.parameters(when=2020.2)
    m.flow(u, None, cepi.where(cepi.t > when, 3 * u, 0))
    years = 2020 + np.array([0.1, 0.6, 0.8, 1.0])
    exact = np.exp(-3 * np.maximum(years - 2020.4, 0))
    result = cepi.fit(m, {"day": years, "y": exact}, {"y": u}, {"when": (2020, 2021)}, start=2020)
    assert result["when"] == pytest.approx(2020.4, abs=1e-6)
    np.testing.assert_allclose(slopes(result)[:, 0], 3 * exact * (years > 2020.4), atol=1e-4)


def reported_si():
    """Logistic growth, with each infection reported `tau` later."""
    m = cepi.Model()
    S, I = m.compartments(S=4980, I=20)
    beta, tau = m.parameters(beta=0.3, tau=2)
    m.infection(S, I, beta * S * I / 5000)
    return m, {"cases": cepi.incidence(delay(beta * S * I / 5000, tau))}


def reported_means(beta, tau):
    since = np.arange(31.0) - tau
    # Before the start the history is constant, and so is the flux.
    return np.diff(np.where(since > 0, 5000 / (1 + 249 * np.exp(-beta * since)), 20 + beta * 19.92 * since))


def coverage(intervals, truths):
    ends = np.array(intervals)
    return ((ends[..., 0] < truths) & (truths < ends[..., 1])).mean(axis=0)


def test_a_reporting_delay_is_recovered_and_covered():
    model, observe = reported_si()
    rng, means, intervals = np.random.default_rng(3), reported_means(0.4, 3.7), []
    for _ in range(100):
        data = {"day": DAYS, "cases": rng.poisson(means)}
        result = cepi.fit(model, data, observe, {"beta": (0.1, 2), "tau": (0, 10)}, "poisson")
        intervals.append(result.interval("tau"))
    assert np.mean(intervals) == pytest.approx(3.7, abs=0.05)
    assert 0.9 <= coverage(intervals, 3.7) < 1


def test_intervals_cover_the_truth_when_the_dispersion_is_estimated_too():
    m = cepi.Model()
    (u,) = m.compartments(u=150)
    (gamma,) = m.parameters(gamma=0.1)
    m.flow(u, None, gamma * u)
    rng, means, intervals = np.random.default_rng(4), 200 * np.exp(-0.15 * DAYS[:12]), []
    for _ in range(200):
        data = {"day": DAYS[:12], "y": rng.negative_binomial(8, 8 / (8 + means))}
        result = cepi.fit(m, data, {"y": u}, {"u": (10, 2000), "gamma": (-1, 1)}, "negative_binomial")
        intervals.append(result.interval("gamma"))
    assert coverage(intervals, 0.15) == pytest.approx(0.95, abs=0.035)


def survivors(base, rise):
    """300 times the integral of exp(-base a - rise a**2 / 2) from 0 to each day."""
    scale = np.sqrt(rise / 2)
    shift = base / (2 * scale)
    return 150 * np.sqrt(np.pi) / scale * np.exp(shift**2) * (special.erf(scale * DAYS + shift) - special.erf(shift))


def test_a_rate_that_grows_with_age_is_recovered():
    m = cepi.Model(max_age=40)
    (i,) = m.densities(i=0)
    base, rise = m.parameters(base=0.1, rise=0.01)
    m.flow(None, i, 300)
    m.flow(i, None, (base + rise * age) * i)
    means = survivors(0.05, 0.02)
    arguments = {"y": integral(i)}, {"base": (0, 1), "rise": (0, 1)}
    exact = cepi.fit(m, {"day": DAYS, "y": means}, *arguments)
    assert exact.estimates == pytest.approx({"base": 0.05, "rise": 0.02}, rel=1e-4)
    noisy = cepi.fit(m, {"day": DAYS, "y": np.random.default_rng(5).poisson(means)}, *arguments, "poisson")

    def fall(rise):
        def cost(base):
            return -stats.poisson.logpmf(noisy.observed["y"], survivors(base, rise)).sum()

        return noisy.max_log_likelihood + optimize.minimize_scalar(cost, bounds=(0, 0.15)).fun

    low, high = noisy.interval("rise")
    assert low < 0.02 < high
    assert [2 * fall(low), 2 * fall(high)] == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, abs=0.01)


def test_the_shape_and_scale_of_a_distributed_delay_are_recovered():
    m = cepi.Model()
    (u,) = m.compartments(u=100)
    shape, scale = m.parameters(shape=1.5, scale=3)
    m.equation(u, 0)
    data = {"day": DAYS, "y": 100 * stats.gamma.cdf(DAYS, 2.5, scale=2)}
    bounds = {"shape": (0, 20), "scale": (0, 20)}
    result = cepi.fit(m, data, {"y": delay(u, cepi.Gamma(shape, scale))}, bounds, history={"u": 0})
    assert result.estimates == pytest.approx({"shape": 2.5, "scale": 2}, rel=1e-5)
