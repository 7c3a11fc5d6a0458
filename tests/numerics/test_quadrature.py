import math

import numpy as np
import pytest

from cepi.numerics.quadrature import fitted_rule


@pytest.mark.parametrize(
    ("function", "low", "high", "exact"),
    [
        (lambda a: a**9 * np.exp(-a), 0, math.inf, math.factorial(9)),
        (lambda a: np.exp(-1e-4 * a), 0, math.inf, 1e4),
        (lambda a: np.exp(-1e4 * a), 0, math.inf, 1e-4),
        (lambda a: a**-1.5, 1, math.inf, 2),
        (lambda a: a**-0.7 * np.exp(-a), 0, math.inf, math.gamma(0.3)),
        (lambda a: np.exp(-((a - 40) ** 2)), 0, math.inf, math.sqrt(math.pi)),
        (lambda a: np.sin(20 * a) ** 2, 0, math.pi, math.pi / 2),
        (lambda a: 0 * a, 0, math.inf, 0),
    ],
)
def test_known_integrals(function, low, high, exact):
    rule = fitted_rule(lambda at: function(at)[None], low, high)
    assert rule.converged
    assert rule.integrals[0] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("function", [lambda a: 1 + 0 * a, lambda a: 1 / (1 + a), lambda a: np.exp(-a) / a])
def test_divergence_is_reported(function):
    with np.errstate(all="ignore"):
        assert not fitted_rule(lambda at: function(at)[None], 0, math.inf).converged
