import numpy as np
import pytest
from sweep_models import decay, oscillator, sir

import cepi

ALL = ["peak", "peak_time", "minimum", "final", "mean"]
pytestmark = pytest.mark.parametrize("method", ["auto", "stiff"])


def test_the_peak_of_sir_is_found_between_outputs(method):
    beta = np.array([0.3, 0.5, 1.0, 4.0])
    result = cepi.sweep(sir(), {"beta": beta}, [0, 400], summaries=ALL, method=method)
    threshold = 0.2 / beta
    np.testing.assert_allclose(result["I", "peak"], 1 - threshold * (1 + np.log(0.99 / threshold)), rtol=1e-5)
    np.testing.assert_allclose(np.log(0.99 / result["S", "final"]), result["R", "final"] / threshold, rtol=1e-5)
    np.testing.assert_allclose(0.2 * 400 * result["I", "mean"], result["R", "final"], rtol=1e-5)
    np.testing.assert_allclose(result["S", "peak_time"], 0, atol=1e-9)
    assert (result["R", "minimum"] == 0).all()


def test_summaries_keep_to_their_window(method):
    w = np.array([1.0, 1.1, 1.3])
    result = cepi.sweep(oscillator(), {"w": w}, 10, summaries={"u": ALL}, window=(3, 7), method=method)
    expected = [
        1,
        2 * np.pi / w,
        [-1, np.cos(3.3), np.cos(9.1)],
        np.cos(7 * w),
        (np.sin(7 * w) - np.sin(3 * w)) / 4 / w,
    ]
    for kind, value in zip(ALL, expected, strict=True):
        np.testing.assert_allclose(result["u", kind], value, atol=2e-5)


def test_a_minimum_keeps_its_relative_accuracy(method):
    result = cepi.sweep(decay(), {"k": [1, 20]}, 5, summaries="minimum", method=method)
    np.testing.assert_allclose(result["y", "minimum"], np.exp([-5, -100]), rtol=1e-4)


def test_a_peak_at_the_start_of_an_intervention(method):
    m = cepi.Model()
    (y,) = m.compartments(y=1)
    (start,) = m.parameters(start=1)
    m.equation(y, cepi.where(cepi.t < start, y, -y))
    starts = np.array([0.37, 1.234, 2.9])
    result = cepi.sweep(m, {"start": starts}, 3, summaries=ALL, method=method)
    np.testing.assert_allclose(result["y", "peak"], np.exp(starts), rtol=1e-5)
    np.testing.assert_allclose(result["y", "peak_time"], starts, rtol=1e-9)


def test_a_peak_just_before_a_pulse(method):
    m = cepi.Model()
    (y,) = m.compartments(y=1)
    (when,) = m.parameters(when=1)
    m.flow(None, y, y)
    m.pulse(y, None, 0.99 * y, at=when)
    at = np.array([0.37, 1.234, 2])
    result = cepi.sweep(m, {"when": at}, 2, summaries=ALL, method=method)
    mean = (np.expm1(at) + 0.01 * (np.exp(2) - np.exp(at))) / 2
    for kind, value in zip(ALL, [np.exp(at), at, 0.01 * np.exp(at), 0.01 * np.exp(2), mean], strict=True):
        np.testing.assert_allclose(result["y", kind], value, rtol=1e-5)


def test_a_definition_has_summaries(method):
    m = decay()
    m.define(bump=cepi.t * m["y"], ripple=cepi.sin(40 * cepi.t) * m["y"])
    k = np.array([0.5, 1, 3])
    result = cepi.sweep(m, {"k": k}, 4, summaries={"bump": ["peak", "peak_time"]}, method=method)
    np.testing.assert_allclose(result["bump", "peak"], 1 / (np.e * k), rtol=1e-5)
    np.testing.assert_allclose(result["bump", "peak_time"], 1 / k, rtol=1e-4)
    # The steps that suit the state are far too long for this one.
    first = np.arctan(40 / k) / 40
    result = cepi.sweep(m, {"k": k}, 4, summaries={"ripple": "peak"}, method=method)
    np.testing.assert_allclose(result["ripple", "peak"], np.sin(40 * first) * np.exp(-k * first), rtol=1e-5)
