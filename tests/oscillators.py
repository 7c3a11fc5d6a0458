"""Small models whose Hopf points and cycles are known exactly."""

import cepi
from cepi import delay


def rotating(growth, **parameters):
    """r' = r growth(r^2, *parameters), turning at rate 1."""
    m = cepi.Model("rotating")
    x, y = m.compartments(x=0, y=0)
    rate = growth(x**2 + y**2, *m.parameters(**parameters))
    m.equation(x, rate * x - y)
    m.equation(y, rate * y + x)
    return at_zero(m)


def scalar(rhs, **parameters):
    m = cepi.Model("scalar")
    (x,) = m.compartments(x=0)
    m.equation(x, rhs(x, *m.parameters(**parameters)))
    return at_zero(m)


def at_zero(model):
    return cepi.equilibrium(model, near={name: 0 for name in "xy" if name in model})


def cubic():
    """Its cycle is sqrt(gamma - pi / 2) cos(pi t / 2)."""
    return scalar(lambda y, gamma: delay(y, 1) * (y**2 + delay(y, 1) ** 2 - gamma), gamma=1)


def temporary_immunity(**values):
    """A closed SIRS in which immunity lasts a fixed time. It conserves two totals."""
    m = cepi.Model("SIRS")
    S, I, R = m.compartments(S=0.3, I=0.1, R=0.6)
    beta, tau = m.parameters(beta=3, tau=3)
    m.infection(S, I, beta * S * I)
    m.flow(I, R, I)
    m.flow(R, S, delay(I, tau))
    return m.replace(**values)


def half_range(point, name, change):
    """What the normal form predicts, a small change of the parameter past the point."""
    return 2 * abs(point.eigenvector[name]) * (-point.speed.real * change / point.c1.real) ** 0.5
