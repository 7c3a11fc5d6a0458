"""SIR fitted by least squares to influenza in a boarding school, to two parts in a million in both rates."""

import numpy as np
import pytest
from boarding_school import BEST, DAYS, IN_BED, sir
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import cepi

FIRST, LOW, HIGH = (1.0, 0.5), (0.1, 0.05), (5.0, 2.0)
ALLOWED = 2e-6


def error(rates):
    return np.abs(np.array(rates) / BEST - 1).max()


def test_cepi(race):
    model, data = sir().replace(beta=FIRST[0], gamma=FIRST[1]), {"day": DAYS, "in bed": IN_BED}
    bounds = dict(zip(("beta", "gamma"), zip(LOW, HIGH, strict=True), strict=True))

    def run():
        result = cepi.fit(model, data, observe={"in bed": "I"}, estimate=bounds)
        return result["beta"], result["gamma"]

    race("fit", "cepi", run, error, ALLOWED)


# Each method has the loosest power of ten for a tolerance at which it meets the accuracy.
@pytest.mark.parametrize(("method", "rtol"), [("RK45", 1e-6), ("DOP853", 1e-5), ("LSODA", 1e-7)])
def test_scipy(race, method, rtol):
    def rates(t, y, beta, gamma):
        infections = beta * y[0] * y[1] / 763
        return -infections, infections - gamma * y[1]

    def residuals(values):
        path = solve_ivp(rates, (0, 14), (762, 1), method, DAYS, args=tuple(values), rtol=rtol, atol=rtol)
        return path.y[1] - IN_BED

    race("fit", f"SciPy {method}", lambda: least_squares(residuals, FIRST, bounds=(LOW, HIGH)).x, error, ALLOWED)
