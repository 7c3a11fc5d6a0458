"""JiTCDDE, compiled to C, at the loosest tolerances that meet each workload's error."""

import warnings

import numpy as np
import symengine
from jitcdde import jitcdde, quadrature, t, y
from numba_peers import SQIR_START


def compiled(equations, delays):
    solver = jitcdde(equations, delays=delays, max_delay=max(delays), verbose=False)
    solver.compile_C(simplify=False, do_cse=False, verbose=False)
    return solver


def solve(solver, start, times, rtol):
    """(times, states)."""
    solver.purge_past()
    solver.constant_past(start, time=0.0)
    solver.set_integration_parameters(rtol=rtol, atol=0.0, first_step=1e-3)
    solver.adjust_diff()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Outputs closer together than the steps.
        return np.array([start, *map(solver.integrate, times[1:])])


def mackey_glass():
    return compiled([0.2 * y(0, t - 10) / (1 + y(0, t - 10) ** 10) - 0.1 * y(0)], [10.0])


def _sqir_rates(U):
    S, Q, I, R = map(y, range(4))
    beta, mu, entry, release = 60.03125, 0.0125, 75 * U * S, 12 / (1 + U) * Q
    return [
        mu - beta * S * I - mu * S - entry + release,
        entry - 0.3 * beta * Q * I - mu * Q - release,
        beta * (S + 0.3 * Q) * I - (mu + 24) * I,
        24 * I - mu * R,
    ]


def sqir_with_a_state():
    """U is a fifth state, whose rate is a difference of two lags. Returns the solver and its start."""
    solver = compiled([*_sqir_rates(y(4)), (y(2, t - 4) - y(2, t - 4.25)) / 0.25], [4.0, 4.25])
    return solver, [*SQIR_START.values(), SQIR_START["I"]]


def sqir_by_quadrature():
    s = symengine.Symbol("s")
    U = quadrature(y(2, t - s), s, 4, 4.25, nsteps=4) / 0.25
    return compiled(_sqir_rates(U), [4.0, 4.25]), list(SQIR_START.values())
