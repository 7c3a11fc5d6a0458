"""Switches on the state, and pulses."""

import math

import numpy as np
import pytest
import sympy
from delay_problems import equations
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import cepi
from cepi import Table, delay, simulate, sqrt, t, where

methods = pytest.mark.parametrize("method", ["explicit", "stiff"])


@methods
def test_a_threshold_is_located(method):
    solution = simulate(equations(lambda x: where(x < 2, x, 3 * x), 1), 2, method=method)
    assert_allclose(solution["x"], np.maximum(np.exp(solution.t), np.exp(3 * solution.t) / 4), 1e-6)
    assert solution.stats["events"] == 1


@pytest.mark.parametrize(
    "steps", [lambda x: sympy.floor(x), Table(np.arange(9), np.arange(9), kind="previous")], ids=["floor", "table"]
)
def test_a_staircase_of_the_state(steps):
    assert simulate(equations(steps, 1), [0, 1 + 1 / 2 + 1 / 3 + 1 / 8])["x"][-1] == pytest.approx(4.5, rel=1e-12)


def test_a_brief_excursion_is_seen():
    model = equations(lambda x, v, z: (v, -x, where(x > 0.9999, 1, 0)), {"x": 0, "v": 1, "z": 0})
    assert simulate(model, [0, 20 * math.pi])["z"][-1] == pytest.approx(20 * math.acos(0.9999), rel=1e-3)


def lockdown(latent=False):
    m = cepi.Model()
    S, I = m.compartments(S=0.999, I=0.001)
    (beta,) = m.define(beta=where(I > 0.05, 0.05, 0.4))
    (entry,) = m.compartments(E=0) if latent else (I,)
    m.infection(S, entry, beta * S * I)
    if latent:
        m.flow(entry, I, entry / 4)
    m.flow(I, None, I / 10)
    return m


@methods
def test_a_lockdown_holds_prevalence_at_its_level(method):
    solution = simulate(lockdown(), 600, method=method)
    held = solution["I"] == 0.05
    assert held.sum() > 200
    assert solution["I"].max() == 0.05
    assert_allclose(solution["beta"][held] * solution["S"][held], 0.1, 1e-9)
    # The lockdown ends at S = 1 / 4, and from there S + I - log(S) / 4 is constant.
    final = brentq(lambda S: S - math.log(S) / 4 - (0.3 - math.log(0.25) / 4), 1e-3, 0.25)
    assert solution["S"][-1] == pytest.approx(final, rel=1e-6)


def test_a_lockdown_that_acts_through_a_latent_class_settles():
    solution = simulate(lockdown(latent=True), np.linspace(0, 1000, 101))
    assert solution["I"][13] == pytest.approx(0.05, rel=1e-6)
    assert solution["E"][13] == pytest.approx(0.02, rel=1e-4)
    final = brentq(lambda S: S - math.log(S) / 4 - (0.32 - math.log(0.25) / 4), 1e-3, 0.25)
    assert solution["S"][-1] == pytest.approx(final, rel=1e-6)


def test_two_switches_slide_at_once():
    def rates(x, y, z):
        push = where(x < 1, 3, 0)
        return push - 1, where(y < 2, 5, -1) - push / 3, push

    solution = simulate(equations(rates, {"x": 0, "y": 0, "z": 0}), [0, 10])
    assert_allclose([solution[name][-1] for name in "xyz"], [1, 2, 11], 1e-12)


def test_treatment_at_a_fixed_rate_ends_at_exactly_zero():
    m = cepi.Model()
    (I,) = m.compartments(I=1)
    m.flow(None, I, I)
    m.flow(I, None, where(I > 0, 2, 0))
    solution = simulate(m, 100)
    assert_allclose(solution["I"], np.maximum(2 - np.exp(solution.t), 0), atol=1e-6)
    assert solution["I"][-1] == 0


def test_a_branch_that_has_no_value_beyond_its_switch():
    solution = simulate(equations(lambda x: -where(x > 0, sqrt(x), 0), 1), 3)
    assert_allclose(solution["x"], np.maximum(1 - solution.t / 2, 0) ** 2, atol=1e-7)


def test_a_delayed_switch_makes_a_sawtooth():
    solution = simulate(equations(lambda x: where(delay(x, 1) > 0, -1, 1), 1), 40)
    assert_allclose(solution["x"], np.abs(solution.t % 4 - 2) - 1, atol=1e-10)


def test_periodic_switches_in_time():
    model = equations(lambda x: where(sympy.Mod(t, 7) < 0.1, 1, 0), 0)
    assert simulate(model, [0, 700])["x"][-1] == pytest.approx(10, rel=1e-10)


@methods
def test_an_output_at_a_pulse_shows_the_state_after_it(method):
    m = cepi.Model()
    S, V = m.compartments(S=1, V=0)
    m.flow(S, None, S)
    m.pulse(S, V, S / 2, at=[-1, 0, 0.3, 1, 2])
    m.define(seen=delay(S, 0.5))
    times = np.arange(11) / 10
    solution = simulate(m, np.cumsum([0] + [0.1] * 10), method=method)  # Some of these are off by rounding.
    truth = np.exp(-times) / np.repeat([2, 4, 8], [3, 7, 1])
    assert_allclose(solution["S"], truth, 1e-6)
    assert_allclose(solution["seen"], [1] * 5 + list(truth[:6]), 1e-6)


def test_a_pulse_echoes_through_a_lag():
    model = equations(lambda x: -delay(x, 1), 0)
    model.pulse(None, model["x"], 1, at=0.25)
    with pytest.warns(cepi.CepiWarning, match="x goes negative at t = 2.25"):
        assert_allclose(simulate(model, [0, 1.25, 2.25, 3.25])["x"], [0, 1, 0, -0.5], atol=1e-12)


def test_every_window_of_many_periods_is_found():
    model = equations(lambda x: where(cepi.sin(2 * math.pi * t) > 0.99, 1, 0), 0)
    assert simulate(model, [0, 20000])["x"][-1] == pytest.approx(20000 * math.acos(0.99) / math.pi, rel=1e-8)


@methods
def test_sliding_ends_cleanly_at_every_tolerance(method):
    model = lockdown()
    final = brentq(lambda S: S - math.log(S) / 4 - (0.3 - math.log(0.25) / 4), 1e-3, 0.25, xtol=1e-15)
    for rtol in np.geomspace(1e-13, 1e-3, 41):
        solution = simulate(model, [0, 1000], method=method, rtol=rtol)
        assert solution["S"][-1] == pytest.approx(final, rel=rtol + 1e-12, abs=0)
        assert solution.stats["events"] < 10
