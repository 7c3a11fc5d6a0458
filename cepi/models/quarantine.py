"""Quarantine that follows out-of-date case counts, and so makes waves. Time is in years."""

from __future__ import annotations

from typing import Any

from cepi import Distribution, Model, ModelError, Uniform, delay
from cepi.models._keywords import Keywords, applied, deaths, ranges


def sqir(**values: Any) -> Model:
    """SIR with quarantine of the susceptible, driven by delayed reports.

    ::

        U  = integral of f(s) I(t - s) ds,    h = delta / (1 + alpha U)
        S' = b - beta S I - mu S - q U S + h Q
        Q' = q U S - sigma beta Q I - mu Q - h Q
        I' = beta (S + sigma Q) I - (mu + gamma) I
        R' = gamma I - mu R
        R0 = beta b / (mu (mu + gamma))

    Parameters
    ----------
    b, mu : default 1/80
        Births per year and the death rate; positive.
    beta : default 60.03125
        Transmission coefficient; positive. The default gives R0 = 2.5.
    gamma : default 24
        Recovery rate; positive.
    sigma : default 0.3
        Susceptibility in quarantine, relative to S; in [0, 1].
    q, alpha : default 75, 1
        How much the reports speed entry to quarantine, and slow release from it; not negative.
    delta : default 12
        Release rate when no cases are known; positive.
    T, L : default 4, 0.25
        The reports cover the lags from T >= 0 to T + L, with L > 0.
    kernel : Distribution, or function of (T, L) that returns one
        The weight f over past cases; by default ``Uniform(T, T + L)``.
    S, Q, I, R : default 0.4, 0.0008, 0.0005, 0.5987
        Initial values, and histories if they use `t`.

    References
    ----------
    T. Kuniya, "Recurrent epidemic waves in a delayed epidemic model with quarantine", J. Biol. Dyn. 16 (2022) 619-639.
    """
    given = Keywords(values)
    m = given.model("SQIR")
    _, _, I, _ = m.compartments(**given(S=0.4, Q=0.0008, I=0.0005, R=0.5987))
    _quarantine(m, given, infected=I, beta=60.03125, q=75, T=4)
    return given.finished(m)


def sqeir(**values: Any) -> Model:
    """`sqir` with a latent class E.

    ::

        E' = beta (S + sigma Q) I - (mu + eta) E
        I' = eta E - (mu + gamma) I,    and S, Q, R as in sqir
        R0 = beta b eta / (mu (mu + gamma) (mu + eta))

    Parameters
    ----------
    b, mu : default 1/80
        Births per year and the death rate; positive.
    beta : default 60.0415...
        Transmission coefficient; positive. The default gives R0 = 2.5.
    gamma : default 24
        Recovery rate; positive.
    eta : default 73
        Rate of leaving E; positive.
    sigma : default 0.3
        Susceptibility in quarantine, relative to S; in [0, 1].
    q, alpha : default 100, 1
        How much the reports speed entry to quarantine, and slow release from it; not negative.
    delta : default 12
        Release rate when no cases are known; positive.
    T, L : default 5, 0.25
        The reports cover the lags from T >= 0 to T + L, with L > 0.
    kernel : Distribution, or function of (T, L) that returns one
        The weight f over past cases; by default ``Uniform(T, T + L)``.
    S, Q, E, I, R : default 0.4, 0.0008, 0.00016, 0.0005, 0.59854
        Initial values, and histories if they use `t`.

    References
    ----------
    A. Salhi, master's dissertation, University of Tlemcen (2023).
    """
    given = Keywords(values)
    m = given.model("SQEIR")
    _, _, E, I, _ = m.compartments(**given(S=0.4, Q=0.0008, E=0.00016, I=0.0005, R=0.59854))
    (eta,) = m.parameters(**given(eta=73))
    ranges(m, positive=[eta])
    _quarantine(m, given, infected=E, beta=60.03125 * (1 + 1 / 80 / 73), q=100, T=5)
    m.flow(E, I, eta * E)
    deaths(m, m["mu"], E)
    return given.finished(m)


def _quarantine(m: Model, given: Keywords, infected: Any, **defaults: float) -> None:
    """The flows that the two models share; new cases enter `infected`."""
    S, Q, I, R = (m[name] for name in "SQIR")
    b, mu, beta, gamma, sigma, q, delta, alpha = m.parameters(
        **given(b=1 / 80, mu=1 / 80, beta=defaults["beta"], gamma=24, sigma=0.3, q=defaults["q"], delta=12, alpha=1)
    )
    ranges(m, positive=[b, mu, beta, gamma, delta], non_negative=[q, alpha], shares=[sigma])
    kernel = given.take("kernel")
    if isinstance(kernel, Distribution):
        given.replaced("T", "L", by="kernel")
    else:
        T, L = m.parameters(**given(T=defaults["T"], L=0.25))
        ranges(m, positive=[L], non_negative=[T])
        kernel = Uniform(T, T + L) if kernel is None else applied(kernel, "kernel", T=T, L=L)
        if not isinstance(kernel, Distribution):
            raise ModelError(f"kernel must be a distribution, such as cepi.Gamma(16, 0.25), not {kernel!r}.")
    (U,) = m.define(U=delay(I, kernel))
    m.flow(None, S, b)
    m.infection(S, infected, beta * S * I)
    m.infection(Q, infected, sigma * beta * Q * I)
    m.flow(S, Q, q * U * S)
    m.flow(Q, S, delta / (1 + alpha * U) * Q)
    m.flow(I, R, gamma * I)
    deaths(m, mu, S, Q, I, R)
