"""Every Hopf point of SQIR for reporting delays up to 30 years, each with its Lyapunov coefficient."""

import numpy as np

import cepi

DELAYS = np.array([3.992641247135, 4.916955758467, 13.3027183626, 14.35662555053, 22.61279547806, 23.79629534259])


def error(points):
    return np.abs([point.value for point in points] / DELAYS - 1).max()


def test_cepi(race):
    state = cepi.endemic(cepi.models.sqir())
    race("hopf", "cepi", lambda: cepi.hopf_points(state, "T", (0, 30)), error, 1e-10)
