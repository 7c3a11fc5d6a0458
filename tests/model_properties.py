"""Shared by the tests of the catalogue's proven properties."""

import numpy as np

import cepi


def volterra(x, level):
    """Zero at x = level, and positive elsewhere."""
    return x - level - level * cepi.log(x / level) if level else x


def assert_never_rises(values, slack=1e-9):
    assert np.isfinite(values).all()
    assert np.diff(values).max() <= slack * np.abs(values).max()
    assert values[-1] < values[0]


def draws(seed, count, **ranges):
    """Seeded keyword sets, each value uniform in its logarithm."""
    random = np.random.default_rng(seed)
    return [{name: float(np.exp(random.uniform(*np.log(ends)))) for name, ends in ranges.items()} for _ in range(count)]
