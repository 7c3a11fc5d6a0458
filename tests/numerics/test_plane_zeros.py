import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cepi.numerics.plane_zeros import NotIsolatedError, plane_zeros

EDGES = 1.5 * 4.0 ** np.arange(-3, 3)


def zeros(function):
    return plane_zeros(lambda xs, ys: np.log(function(xs[:, None], ys) + 1e-300j), EDGES)


def assert_found(found, expected):
    """Each zero is in or beside a cell, each cell has a zero, and no cell serves two."""
    near = np.array([[abs(z.x - x) <= 2 * z.dx and abs(z.y - y) <= 2 * z.dy for z in found] for x, y in expected])
    assert near.any(axis=1).all() and near.any(axis=0).all()
    nearest = {
        min(range(len(expected)), key=lambda k: abs(z.x - expected[k][0]) + abs(z.y - expected[k][1])) for z in found
    }
    assert len(nearest) == len(expected)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.1, 0.9), st.floats(0.1, 10), st.integers(2, 5))
def test_two_curves_that_nearly_touch_give_two_zeros_or_none(x0, y0, digits):
    gap = 10.0**-digits

    def function(x, y, sign):
        return (y - y0) * (1 + 1j) * np.exp(0.1 * x) + 1j * ((x - x0) ** 2 + sign * gap**2)

    assert_found(zeros(lambda x, y: function(x, y, -1)), [(x0 - gap, y0), (x0 + gap, y0)])
    assert zeros(lambda x, y: function(x, y, 1)) == []


def test_many_zeros_of_a_fast_oscillation():
    found = zeros(lambda x, y: 1j * y**4 + np.exp(-60j * x * y))
    assert_found(found, [((np.pi / 2 + 2 * np.pi * k) / 60, 1) for k in range(10)])


def test_a_small_ripple_is_cleared_without_being_resolved():
    calls = []
    assert zeros(lambda x, y: calls.append(1) or 1 + 0.1 * np.exp(1e5j * x * y)) == []
    assert len(calls) == 1


def test_a_curve_of_zeros_is_reported():
    with pytest.raises(NotIsolatedError):
        zeros(lambda x, y: (1 + x - y**2) * (1 + 1j * y))


def test_a_jump_past_zero_is_no_zero():
    assert zeros(lambda x, y: np.where(x > 0.3, 1, -1) + 1j * (y - 1)) == []
