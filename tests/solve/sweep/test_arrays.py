"""Sweeps of densities and fields."""

import numpy as np
import pytest

import cepi
from cepi import age, exp, x

TIMES = np.linspace(0, 2, 5)


def cohort():
    """u = exp(-(a - t) / mean - mu t) beyond the age t."""
    m = cepi.Model("cohort")
    mean, mu = m.parameters(mean=1, mu=0.5)
    (u,) = m.densities(u=exp(-age / mean))
    m.equation(u, -mu * u)
    m.define(total=cepi.integral(u))
    return m


@pytest.mark.parametrize("threads", [1, 2])
def test_densities_share_the_longest_age_axis(threads):
    means = np.array([1, 3, 0.3])
    result = cepi.sweep(cohort(), {"mean": means}, TIMES, keep=["u", "total"], summaries=["mean"], threads=threads)
    assert result["u"].shape == (3, 5, len(result.age))
    older = result.age > 2.01
    exact = np.exp(-(result.age[older] - TIMES[:, None]) / means[:, None, None] - 0.5 * TIMES[:, None])
    np.testing.assert_allclose(result["u"][..., older], exact, atol=1e-5)
    assert exact[1, :, -1].max() < 1e-6
    np.testing.assert_allclose(result["total", "mean"], means * (1 - np.exp(-1)), rtol=1e-5)
    assert result.to_xarray()["u"].dims == ("mean", "t", "age")


def test_euler_densities_equal_their_single_runs():
    options = {"method": "euler", "dt": 0.05, "da": 0.1}
    result = cepi.sweep(cohort(), {"mean": [1, 2]}, TIMES, **options)
    for member, mean in enumerate([1, 2]):
        single = cepi.simulate(cohort().replace(mean=mean), TIMES, **options)
        np.testing.assert_array_equal(result["u"][member, :, : len(single.age)], single["u"])
        assert not result["u"][member, :, len(single.age) :].any()


def ripple():
    """u = 2 + cos(k x) exp(-D k^2 t)."""
    m = cepi.Model("ripple", domain=[(0, np.pi)])
    D, k = m.parameters(D=0.1, k=1)
    (u,) = m.compartments(u=2 + cepi.cos(k * x))
    m.diffusion(u, D)
    return m


def test_fields_have_summaries_in_each_cell():
    D = np.array([0.1, 0.5])[:, None]
    result = cepi.sweep(ripple(), {"D": D[:, 0]}, 2, summaries=["peak", "mean"], cells=200)
    wave = np.cos(result.x)
    np.testing.assert_allclose(result["u", "peak"], 2 + np.maximum(wave, wave * np.exp(-2 * D)), rtol=3e-5)
    np.testing.assert_allclose(result["u", "mean"], 2 + wave * (1 - np.exp(-2 * D)) / (2 * D), rtol=3e-5)


def test_fields_take_the_finest_grid_that_any_member_wants():
    model = ripple().replace(D=1e-4)
    result = cepi.sweep(model, {"k": [1, 40]}, TIMES)
    finest = cepi.simulate(model.replace(k=40), TIMES)
    assert len(result.x) == len(finest.x) > len(cepi.simulate(model, TIMES).x)
    np.testing.assert_allclose(result["u"][1], finest["u"], rtol=1e-5)
    np.testing.assert_allclose(result["u"][0, -1], 2 + np.cos(result.x) * np.exp(-2e-4), rtol=1e-5)
