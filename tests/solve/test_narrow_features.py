"""Whatever is brief must be seen by every solver, however calm the time around it."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import cepi
from cepi import Uniform, age, delay, exp, sin, t, where, x

SOLVERS = ["ordinary", "lanes", "age", "space"]
AREA = math.sqrt(math.pi * 0.001)


def bell(centre):
    return exp(-((t - centre) ** 2) / 0.001)


def gathered(solver, rate_in, end):
    """The integral of a rate up to `end`, in a model that only that solver takes."""
    m = cepi.Model("gathering", domain=[(0, 1)] if solver == "space" else None)
    (total,) = m.compartments(total=1)
    m.equation(total, rate_in(m))
    if solver == "lanes":
        return cepi.sweep(m, {"total": [1, 2]}, [0, end])["total"][0, -1] - 1
    if solver == "age":
        (u,) = m.densities(u=exp(-age / end))
        m.flow(u, None, u / end)
    return cepi.simulate(m, [0, end], cells=2 if solver == "space" else None)["total"][-1].max() - 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_bump_on_a_background(solver):
    assert gathered(solver, lambda m: 0.01 + bell(50), 300) == pytest.approx(3 + AREA, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bump_in_a_history(solver):
    def rate(m):
        (X,) = m.compartments(X=1 + bell(-20))
        return delay(X, 50) - 1

    assert gathered(solver, rate, 49) == pytest.approx(AREA, abs=1e-6)


@pytest.mark.parametrize("solver", ["age", "space"])
def test_signal_that_rises_from_underflow(solver):
    total = gathered(solver, lambda m: delay(exp(-((t - 50) ** 2) / 0.1), Uniform(3, 5)), 100)
    assert total == pytest.approx(10 * AREA, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_wave_that_a_long_lag_brings_back(solver):
    def rate(m):
        S, I = m.compartments(S=1, I=1e-12)
        m.flow(None, I, 1e-12)
        m.infection(S, I, 20 * S * I)
        m.flow(I, None, 5 * I)
        return delay(5 * I, 200)

    final_size = brentq(lambda z: 1 - z - math.exp(-4 * z), 0.5, 1)
    assert gathered(solver, rate, 4000 if solver == "ordinary" else 400) == pytest.approx(final_size, rel=2e-6)


@pytest.mark.parametrize("solver", ["ordinary", "lanes"])
def test_every_window_of_many_periods(solver):
    total = gathered(solver, lambda m: where(sin(2 * np.pi * t) > 0.999, 1, 0), 20_000)
    assert total == pytest.approx(20_000 * math.acos(0.999) / math.pi, rel=1e-6)


def test_hazard_with_a_pole_gives_no_false_warning():
    m = cepi.Model("cohort")
    (i,) = m.densities(i=exp(-age - age**0.5))
    m.flow(i, None, 0.5 * age**-0.5 * i)
    solution = cepi.simulate(m, [0, 3])
    older = (solution.age > 3.1) & (solution.age < 5)
    ages = solution.age[older]
    np.testing.assert_allclose(solution["i"][-1, older], np.exp(3 - ages - ages**0.5), rtol=1e-5)


def test_sublinear_incidence_beside_empty_cells():
    m = cepi.Model("sublinear", domain=[(0, 10)])
    S, I = m.compartments(S=1, I=where(x < 1, 0.1, 0))
    m.infection(S, I, S * I**0.8)
    m.diffusion(I, 0.1)
    with pytest.warns(cepi.CepiWarning, match="fractional power of I"):
        solution = cepi.simulate(m, [0, 1], cells=100)
    np.testing.assert_allclose((solution["S"] + solution["I"]).mean(axis=1), 1.01, rtol=1e-12)


def test_dates_are_not_taken_for_numbers():
    with pytest.raises(cepi.ModelError, match="dates"):
        cepi.simulate(cepi.models.sir(), np.arange("2020-01-01", "2020-01-05", dtype="datetime64[D]"))
