"""Small models with known solutions, for the tests of sweeps."""

import math

import cepi


def sir():
    m = cepi.Model("SIR")
    S, I, R = m.compartments(S=0.99, I=0.01, R=0)
    beta, gamma = m.parameters(beta=0.5, gamma=0.2)
    m.require(gamma > 0)
    m.infection(S, I, beta * S * I)
    m.flow(I, R, gamma * I)
    return m


def decay():
    m = cepi.Model("decay")
    (y,) = m.compartments(y=1)
    (k,) = m.parameters(k=1)
    m.flow(y, None, k * y)
    return m


def blow_up():
    """y = 1 / (1 - k t)."""
    m = cepi.Model("blow-up")
    (y,) = m.compartments(y=1)
    (k,) = m.parameters(k=1)
    m.equation(y, k * y**2)
    return m


def oscillator():
    """u = cos(w t), v = -w sin(w t)."""
    m = cepi.Model("oscillator")
    u, v = m.compartments(u=1, v=0)
    (w,) = m.parameters(w=1)
    m.equation(u, v)
    m.equation(v, -(w**2) * u)
    return m


def lagged_decay():
    m = cepi.Model("lagged decay")
    (y,) = m.compartments(y=1)
    (tau,) = m.parameters(tau=1)
    m.equation(y, -cepi.delay(y, tau))
    return m


def lagged_decay_exactly(tau, t):
    """By the method of steps, from the history 1."""
    if tau == 0:
        return math.exp(-t)
    terms = range(min(math.floor(t / tau) + 2, 60))
    return math.fsum((-(t - (j - 1) * tau)) ** j / math.factorial(j) for j in terms)
