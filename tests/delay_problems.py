"""Small equations with known answers."""

import sympy

import cepi
from cepi import Distribution, Uniform, delay, derivative, t, tanh


def equations(rates, start, **parameters):
    """A model from ``rates(*states, *parameters)``. `start` is the history of x, or a dict of histories."""
    m = cepi.Model()
    states = m.compartments(**(start if isinstance(start, dict) else {"x": start}))
    sides = rates(*states, *m.parameters(**parameters))
    for state, side in zip(states, sides if isinstance(sides, tuple) else [sides], strict=True):
        m.equation(state, side)
    return m


def linear(a=-1, b=0, tau=1, x=1):
    return equations(lambda x, a, b, tau: a * delay(x, tau) - b * x, x, a=a, b=b, tau=tau)


def two_delays():
    return equations(lambda x: -delay(x, 1) - delay(x, 2**0.5) / 2, 1)


def pantograph():
    return equations(lambda x: -delay(x, t / 2), 1)


def state_dependent():
    return equations(lambda x: delay(x, t - x), cepi.where(t < 2, 0.5, 1))


def hutchinson(tau, x):
    return equations(lambda x, tau: x / 2 * (1 - delay(x, tau) / 5), x, tau=tau)


def mackey_glass(tau, x):
    def rate(x, beta, gamma, n, tau):
        return beta * delay(x / (1 + x**n), tau) - gamma * x

    return equations(rate, x, beta=0.2, gamma=0.1, n=10, tau=tau)


def nicholson(tau):
    return equations(lambda x, tau: 30 * delay(x * cepi.exp(-tau / 10 - x / 100), tau) - x / 10, 50, tau=tau)


def cubic_hopf(gamma, x):
    return equations(lambda x, gamma: delay(x, 1) * (x**2 + delay(x, 1) ** 2 - gamma), x, gamma=gamma)


def neutral_linear(alpha, gamma, tau):
    return equations(lambda x: -x - delay(alpha * derivative(x) + gamma * x, tau), 1)


def neutral_logistic():
    return equations(lambda x: 0.8 * x * (1 - delay(x + derivative(x) / 2, 1)), 0.5)


def linear_distributed():
    return equations(lambda x: x + delay(x, Distribution(-2, 0, 1)), 1)


def neuron(beta):
    return equations(lambda x, beta: beta * tanh(delay(x, Uniform(0, 1))) - x, 0.1, beta=beta)


def volterra(by=None):
    by = Uniform(0, 1) if by is None else by
    return equations(lambda x, y: (x - x * y / 20, y * (delay(x, by) - 0.1)), {"x": 0.2, "y": 15})


def lotka_volterra():
    return volterra(0)


def lorenz():
    def rates(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - sympy.Rational(8, 3) * z

    return equations(rates, {"x": 1, "y": 1, "z": 1})


def malthus():
    return equations(lambda x: x / 2, 1)


def logistic():
    return equations(lambda x: x / 2 * (1 - x / 5), 1)


def production_decay():
    return equations(lambda x: 0.2 - x / 10, 0.2)
