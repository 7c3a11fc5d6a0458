"""The rightmost characteristic roots at the endemic state of SQIR."""

import numpy as np
import pytest

import cepi

# Of the system (S, Q, I), in the upper half-plane.
ROOTS = np.array([2.02225247269e-05 + 0.67480635027j, -0.888811052067, -0.962160571514 + 1.71740659876j])
# With the real axis on its edge, qpmr starts again on ever finer grids and takes thirty times as long.
REGION = (-1, 0.1, -0.2, 2)


def error(found):
    return abs(np.subtract.outer(found, ROOTS)).min(axis=0).max()


@pytest.fixture(scope="module")
def endemic():
    return cepi.endemic(cepi.models.sqir())


def test_cepi(race, endemic):
    race("roots", "cepi", lambda: cepi.stability(endemic).roots, error, 1e-10)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # From within qpmr.
def test_qpmr(race, endemic):
    """The peer is given the quasi-polynomial, derived by hand, and a region that just holds the roots."""
    qpmr = pytest.importorskip("qpmr")
    p, (S, Q, I) = endemic.model.values, (endemic[name] for name in "SQI")
    mu, beta, sigma, q, alpha = (p[name] for name in ("mu", "beta", "sigma", "q", "alpha"))
    removal, release = mu + p["gamma"], p["delta"] / (1 + alpha * I)
    force, mixed = beta * I, sigma * (q + beta) * I + release
    a2 = (q + (1 + sigma) * beta) * I + 2 * mu + release
    a1 = force * (mixed + sigma * removal + (1 - sigma) * beta * S) + mu * (a2 - mu)
    a0 = force * (removal * (mixed + sigma * mu) + (1 - sigma) * mu * beta * S)
    gain = (1 - sigma) * force * (q * S + alpha * release * Q / (1 + alpha * I)) / p["L"]
    # Multiplied by z to clear the window's denominator, which adds a false root at zero.
    coefficients = np.array([[0, a0, a1, a2, 1], [gain * mu, gain, 0, 0, 0], [-gain * mu, -gain, 0, 0, 0]])
    lags = np.array([0, p["T"], p["T"] + p["L"]])
    race("roots", "qpmr", lambda: qpmr.qpmr(coefficients, lags, region=REGION)[0], error, 1e-6)
