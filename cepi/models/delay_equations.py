"""Classical delay equations of population biology. Where births are a flow, R0 is the net reproduction number."""

from __future__ import annotations

from typing import Any

from cepi import Distribution, Model, ModelError, Uniform, delay, derivative, exp
from cepi.models._keywords import Keywords, applied, deaths, ranges


def hutchinson(**values: Any) -> Model:
    """Logistic growth with late crowding. K is stable while ``r tau < pi / 2``.

    ::

        x' = r x (1 - x(t - tau) / K)

    Parameters
    ----------
    r, K, tau : default 0.5, 5, 4
        Growth rate and capacity, positive, and the delay, not negative.
    x : default 1
        The initial value, and the history if it uses `t`.

    References
    ----------
    Hutchinson, Ann. N. Y. Acad. Sci. 50 (1948).
    """
    given = Keywords(values)
    m = given.model("Hutchinson")
    (x,) = m.compartments(**given(x=1))
    r, K, tau = m.parameters(**given(r=0.5, K=5, tau=4))
    ranges(m, positive=[r, K], non_negative=[tau])
    m.flow(None, x, r * x)
    deaths(m, r * delay(x, tau) / K, x)
    return given.finished(m)


def mackey_glass(**values: Any) -> Model:
    """Production of blood cells: a cycle at tau = 10, and chaos at tau = 25.

    ::

        x' = beta0 x(t - tau) / (1 + (x(t - tau) / theta)^n) - gamma x

    Parameters
    ----------
    beta0, gamma : default 0.2, 0.1
        The top rate of production and the rate of loss; positive.
    n, theta : default 10, 1
        Hill exponent and half-saturation; positive.
    tau : default 10
        The delay; not negative.
    x : default 0.2
        The initial value, and the history if it uses `t`.

    References
    ----------
    Mackey and Glass, Science 197 (1977).
    """
    given = Keywords(values)
    m = given.model("Mackey-Glass")
    (x,) = m.compartments(**given(x=0.2))
    beta0, gamma, n, theta, tau = m.parameters(**given(beta0=0.2, gamma=0.1, n=10, theta=1, tau=10))
    ranges(m, positive=[beta0, gamma, n, theta], non_negative=[tau])
    earlier = delay(x, tau)
    m.infection(None, x, beta0 * earlier / (1 + (earlier / theta) ** n))
    deaths(m, gamma, x)
    return given.finished(m)


def nicholson(**values: Any) -> Model:
    """Adult blowflies. As tau grows the equilibrium loses its stability, regains it, and vanishes.

    ::

        x' = beta exp(-mu tau) x(t - tau) exp(-x(t - tau) / K) - mu x

    Parameters
    ----------
    beta, mu, K : default 30, 0.1, 100
        The top rate of laying, the death rate and the scale of crowding; positive.
    tau : default 15
        Time from egg to adult; not negative.
    x : default 50
        The initial value, and the history if it uses `t`.

    References
    ----------
    Gurney, Blythe and Nisbet, Nature 287 (1980).
    """
    given = Keywords(values)
    m = given.model("Nicholson")
    (x,) = m.compartments(**given(x=50))
    beta, mu, K, tau = m.parameters(**given(beta=30, mu=0.1, K=100, tau=15))
    ranges(m, positive=[beta, mu, K], non_negative=[tau])
    parents = delay(x, tau)
    m.infection(None, x, beta * exp(-mu * tau) * parents * exp(-parents / K))
    deaths(m, mu, x)
    return given.finished(m)


def neutral_logistic(**values: Any) -> Model:
    """Logistic growth in which past growth also uses up resources.

    ::

        x' = r x (1 - (x(t - tau) + rho x'(t - tau)) / K)

    Parameters
    ----------
    r, K, tau : default 0.8, 1, 1
        Growth rate, capacity and delay; positive.
    rho : default 0.5
        Weight of past growth; any sign.
    x : default 0.5
        The initial value, and the history if it uses `t`.

    References
    ----------
    Kuang, Delay Differential Equations with Applications in Population Dynamics (1993).
    """
    given = Keywords(values)
    m = given.model("neutral logistic")
    (x,) = m.compartments(**given(x=0.5))
    r, K, rho, tau = m.parameters(**given(r=0.8, K=1, rho=0.5, tau=1))
    ranges(m, positive=[r, K, tau])
    m.equation(x, r * x * (1 - (delay(x, tau) + rho * delay(derivative(x), tau)) / K))
    return given.finished(m)


def volterra(**values: Any) -> Model:
    """Prey x and predators y, which gain from the prey of the past.

    ::

        x' = alpha x - beta x y,    y' = -delta y + gamma y * integral of f(s) x(t - s) ds

    Parameters
    ----------
    alpha, beta, delta, gamma : default 1, 0.05, 0.1, 1
        Growth of the prey, predation, death of predators and conversion; positive.
    tau : default 1
        Length of the default kernel; positive.
    kernel : Distribution, or function of tau that returns one
        The weight f; by default ``Uniform(0, tau)``.
    x, y : default 0.2, 15
        Initial values, and histories if they use `t`.

    References
    ----------
    Volterra, J. Math. Pures Appl. 7 (1928).
    """
    given = Keywords(values)
    m = given.model("Volterra")
    x, y = m.compartments(**given(x=0.2, y=15))
    alpha, beta, delta, gamma = m.parameters(**given(alpha=1, beta=0.05, delta=0.1, gamma=1))
    ranges(m, positive=[alpha, beta, delta, gamma])
    kernel = given.take("kernel")
    if isinstance(kernel, Distribution):
        given.replaced("tau", by="kernel")
    else:
        (tau,) = m.parameters(**given(tau=1))
        ranges(m, positive=[tau])
        kernel = Uniform(0, tau) if kernel is None else applied(kernel, "kernel", tau=tau)
        if not isinstance(kernel, Distribution):
            raise ModelError(f"kernel must be a distribution, such as cepi.Exponential(2), not {kernel!r}.")
    m.flow(None, x, alpha * x)
    deaths(m, beta * y, x)
    m.flow(None, y, gamma * y * delay(x, kernel))
    deaths(m, delta, y)
    return given.finished(m)
