"""R0 and the equilibria of three published models, derived by hand: the truth that the analysis is tested against."""

from math import exp
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp


def spitr(**values):
    """R0 and the two equilibria, with the exponential kernel."""
    p = SimpleNamespace(**values)
    returning = p.epsilon * p.alpha * exp(-p.mu * p.sigma)
    decay = p.a + p.mu + p.delta2
    cured = p.k * (1 - p.a * (1 - exp(-decay * p.tau)) / decay)
    leaving_S, leaving_I = p.mu + p.alpha - returning, p.mu + p.delta + p.eta + cured
    r0 = p.beta * p.Lambda / (leaving_S * leaving_I)

    def state(S, I):
        T = cured * I / (p.mu + p.delta2)
        return {"S": S, "P": (p.alpha - returning) * S / p.mu, "I": I, "T": T, "R": (p.delta * I + p.delta2 * T) / p.mu}

    endemic = state(leaving_I / p.beta, leaving_S * (r0 - 1) / p.beta) if r0 > 1 else None
    return r0, state(p.Lambda / leaving_S, 0), endemic


def sqir(**values):
    """R0 and the two equilibria. The endemic I is the positive root of a cubic."""
    p = SimpleNamespace(**values)
    removal = p.mu + p.gamma
    r0 = p.beta * p.b / p.mu / removal
    free = {"S": p.b / p.mu, "Q": 0, "I": 0, "R": 0}
    if r0 <= 1:
        return r0, free, None
    s, excess, spared = p.sigma * (p.q + p.beta), p.mu * (r0 - 1), p.mu * (1 - p.sigma) * p.q
    cubic = [
        p.alpha * p.beta * s,
        p.beta * (p.alpha * p.mu + s) + p.alpha * (spared - excess * s),
        p.beta * (p.mu + p.delta) - excess * (p.alpha * p.mu + s) + spared,
        -excess * (p.mu + p.delta),
    ]
    I = max(np.roots(cubic).real)
    I -= np.polyval(cubic, I) / np.polyval(np.polyder(cubic), I)
    Q = removal * p.q * I / (p.beta * (s * I + p.mu + p.delta / (1 + p.alpha * I)))
    return r0, free, {"S": removal / p.beta - p.sigma * Q, "Q": Q, "I": I, "R": p.gamma * I / p.mu}


def sqir_characteristic(values, state):
    """z -> the characteristic function of (S, Q, I) at the endemic state, over the size of its terms."""
    p = SimpleNamespace(**values, **state)
    removal, release = p.mu + p.gamma, p.delta / (1 + p.alpha * p.I)
    force, mixed = p.beta * p.I, p.sigma * (p.q + p.beta) * p.I + release
    a2 = (p.q + (1 + p.sigma) * p.beta) * p.I + 2 * p.mu + release
    a1 = force * (mixed + p.sigma * removal + (1 - p.sigma) * p.beta * p.S) + p.mu * (a2 - p.mu)
    a0 = force * (removal * (mixed + p.sigma * p.mu) + (1 - p.sigma) * p.mu * p.beta * p.S)
    gain = (1 - p.sigma) * force * (p.q * p.S + p.alpha * release * p.Q / (1 + p.alpha * p.I))

    def residual(z):
        terms = [
            z**3,
            a2 * z**2,
            a1 * z,
            a0 + 0 * z,
            gain * (z + p.mu) * np.exp(-z * p.T) * -np.expm1(-z * p.L) / (z * p.L),
        ]
        return abs(np.sum(terms, axis=0)) / np.abs(terms).sum(axis=0)

    return residual


def siqri(A, mu, v, delta, contact, treatment):
    """R0, the endemic state and the profile of i, where beta and phi are bumps of these heights from ages 5 and 10."""
    screening = v / (1 + 0.5 * A / mu)
    leaving = mu + screening
    infectivity = 2 * contact * exp(-5 * leaving) / (leaving + 0.1) ** 3

    def rates(a, y):
        phi = treatment * (a - 10) ** 2 * exp(-0.1 * (a - 10))
        return [screening * exp(-leaving * a) - (mu + phi) * y[0], phi * y[0]]

    quarantined_at_10 = exp(-10 * mu) - exp(-10 * leaving)
    treated = solve_ivp(rates, (10, 450), [quarantined_at_10, 0], "DOP853", rtol=1e-12, atol=1e-16).y[1, -1]
    relapses = delta / (mu + delta) * treated
    r0 = A / mu * infectivity + relapses
    if r0 <= 1:
        return r0, None, None
    S = (1 - relapses) / infectivity
    births = (A - mu * S) / (1 - relapses)
    state = {"S": S, "R": treated * births / (mu + delta), "B": births, "I": births / leaving, "N": A / mu}
    return r0, state, lambda a: births * np.exp(-leaving * a)
