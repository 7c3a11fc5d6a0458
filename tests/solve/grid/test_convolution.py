import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cepi.solve.grid.taps import Piece, convolve


def by_terms(weights, wait, values):
    return np.convolve(np.concatenate([np.zeros(wait), weights]), values)[: len(values)]


@pytest.mark.parametrize("count", [1, 6, 7, 250, 257, 1000, 2625, 3000, 45_000])
@pytest.mark.parametrize("wait", [3, 90])
def test_every_length_matches_the_plain_sum(simd, count, wait):
    random = np.random.default_rng(count)
    weights, values = random.random(count), random.random(min(3 * count + 2000, 50_000))
    found = convolve([Piece(0, 0, wait, weights)], values)
    for level in [*range(5), *random.integers(0, len(values), 300), len(values) - 1]:
        seen = values[: max(level + 1 - wait, 0)][::-1][:count]
        assert found[level] == pytest.approx(weights[: len(seen)] @ seen, rel=1e-11, abs=0)


@given(st.integers(1, 1500), st.integers(0, 200), st.integers(0, 2500), st.sampled_from([math.nan, 1.0, 0.99, 1.003]))
def test_random_shapes_and_signs(count, wait, length, ratio):
    random = np.random.default_rng(count)
    weights = random.normal(size=count) if math.isnan(ratio) else 0.3 * ratio ** np.arange(count)
    values = random.normal(size=length + 1)
    error = convolve([Piece(0, 0, wait, weights, ratio)], values) - by_terms(weights, wait, values)
    assert (np.abs(error) <= 1e-11 * by_terms(np.abs(weights), wait, np.abs(values))).all()


@pytest.mark.parametrize("ratio", [math.nan, 1.0, 0.995])
def test_a_trough_of_250_orders_keeps_its_digits(simd, ratio):
    weights = np.sin(np.linspace(0, 3, 3000)) ** 2 if math.isnan(ratio) else ratio ** np.arange(3000)
    values = 10.0 ** (-250 * np.sin(np.linspace(0, 4, 16_000)) ** 2)
    np.testing.assert_allclose(
        convolve([Piece(0, 0, 0, weights, ratio)], values), by_terms(weights, 0, values), rtol=1e-10
    )


def test_an_endless_geometric_weight():
    values = np.random.default_rng(0).random(3000)
    found = convolve([Piece(0, 0, 0, np.array([0.5]), 0.9, True)], values)
    np.testing.assert_allclose(found, by_terms(0.5 * 0.9 ** np.arange(3000), 0, values), rtol=1e-13)
