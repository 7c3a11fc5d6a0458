"""Sexual transmission of HIV. Those with AIDS, A, and the no longer infectious, Z, infect nobody."""

from __future__ import annotations

from typing import Any

from cepi import Model, where
from cepi.errors import unknown_name
from cepi.models._keywords import Keywords, applied, deaths, ranges


def hiv(**values: Any) -> Model:
    """HIV with a rate of partner change that depends on the active population ``T = S + I``.

    ::

        B  = lam C(T) S I / T
        S' = Lambda - B - mu S,    I' = B - (alpha + mu) I,    A' = alpha I - (d + mu) A
        R0 = lam C(Lambda / mu) / (alpha + mu)

    Parameters
    ----------
    Lambda, mu, lam : default 10, 0.1, 0.2
        Inflow of susceptibles, death rate and risk per partner; positive.
    d : default 0.5
        Extra death rate with AIDS; not negative.
    contact : "saturating", "constant" or function of T
        Partners per unit time: ``C = c T / (1 + b T)``, the default, or ``C = c``, or your own.
    c, b : default 0.2, 0.04
        With c > 0 and b >= 0. For the constant contact c is 4 by default.
    alpha : default 0.2
        Rate of progress to AIDS; positive.
    S, I, A : default 90, 5, 0
        Initial values.

    References
    ----------
    Hamaya, "On the asymptotic behavior of a diffusive epidemic model (AIDS)" (accepted 1998).
    """
    given = Keywords(values)
    m = given.model("HIV")
    m.compartments(**given(S=90, I=5, A=0))
    hiv_flows(m, given)
    return given.finished(m)


def castillo_chavez(**values: Any) -> Model:
    """HIV with two infectious classes: I will get AIDS and Y will not.

    ::

        B  = lam C(T) S (I + Y) / T,    T = S + I + Y
        S' = Lambda - B - mu S,    I' = p B - (alpha_I + mu) I,    Y' = (1 - p) B - (alpha_Y + mu) Y
        A' = alpha_I I - (d + mu) A,    Z' = alpha_Y Y - mu Z
        R0 = lam C(Lambda / mu) (p / (alpha_I + mu) + (1 - p) / (alpha_Y + mu))

    Parameters
    ----------
    Lambda, mu, lam : default 10, 0.1, 0.2
        Inflow of susceptibles, death rate and risk per partner; positive.
    d : default 0.5
        Extra death rate with AIDS; not negative.
    contact : "saturating", "constant" or function of T
        Partners per unit time: ``C = c T / (1 + b T)``, the default, or ``C = c``, or your own.
    c, b : default 0.2, 0.04
        With c > 0 and b >= 0. For the constant contact c is 4 by default.
    p : default 0.6
        The share of cases that enter I, in [0, 1].
    alpha_I, alpha_Y : default 0.2, 0.1
        Rates of leaving I, positive, and Y, not negative.
    S, I, Y, A, Z : default 90, 3, 2, 0, 0
        Initial values.

    References
    ----------
    Castillo-Chavez, Cooke, Huang and Levin, J. Math. Biol. 27 (1989) 373-398.
    """
    given = Keywords(values)
    m = given.model("Castillo-Chavez")
    S, I, Y, A, Z = m.compartments(**given(S=90, I=3, Y=2, A=0, Z=0))
    _demography(m, given, S, I, Y, A, Z)
    p, alpha_I, alpha_Y = m.parameters(**given(p=0.6, alpha_I=0.2, alpha_Y=0.1))
    ranges(m, positive=[alpha_I], non_negative=[alpha_Y], shares=[p])
    incidence = _incidence(m, given, I + Y)
    m.infection(S, I, p * incidence)
    m.infection(S, Y, (1 - p) * incidence)
    m.flow(I, A, alpha_I * I)
    m.flow(Y, Z, alpha_Y * Y)
    return given.finished(m)


def anderson(**values: Any) -> Model:
    """The early single-group model of HIV, with the risk per partner in proportion to prevalence.

    ::

        lam = beta I / N,    N = S + I + A + Z
        S' = Lambda - lam c S - mu S,    I' = lam c S - (v + mu) I
        A' = p v I - (d + mu) A,    Z' = (1 - p) v I - mu Z
        R0 = beta c / (v + mu)

    Parameters
    ----------
    beta : default 0.2
        Risk per infectious partner; positive.
    Lambda, mu, c, v : default 10, 0.1, 4, 0.2
        Inflow of susceptibles, death rate, partners per unit time and rate of leaving I; positive.
    p, d : default 0.3, 0.5
        The share that reaches AIDS, in [0, 1], and their extra death rate, not negative.
    S, I, A, Z : default 90, 5, 0, 0
        Initial values.

    References
    ----------
    Anderson, Medley, May and Johnson, IMA J. Math. Appl. Med. Biol. 3 (1986) 229-263.
    """
    given = Keywords(values)
    m = _anderson("Anderson", given)
    (beta,) = m.parameters(**given(beta=0.2))
    ranges(m, positive=[beta])
    m.infection(m["S"], m["I"], beta * m["c"] * m["S"] * m["I"] / m["N"])
    return given.finished(m)


def anderson_linear(**values: Any) -> Model:
    """`anderson` with a constant risk per partner. It has no threshold, and so no R0.

    ::

        S' = Lambda - lam c S - mu S,    I' = lam c S - (v + mu) I,    and A, Z as in anderson

    Parameters
    ----------
    lam : default 0.05
        Risk per partner; positive.
    Lambda, mu, c, v : default 10, 0.1, 4, 0.2
        Inflow of susceptibles, death rate, partners per unit time and rate of leaving I; positive.
    p, d : default 0.3, 0.5
        The share that reaches AIDS, in [0, 1], and their extra death rate, not negative.
    S, I, A, Z : default 90, 5, 0, 0
        Initial values.

    References
    ----------
    Anderson, Medley, May and Johnson, IMA J. Math. Appl. Med. Biol. 3 (1986) 229-263.
    """
    given = Keywords(values)
    m = _anderson("Anderson, linear", given)
    (lam,) = m.parameters(**given(lam=0.05))
    ranges(m, positive=[lam])
    m.flow(m["S"], m["I"], lam * m["c"] * m["S"])
    return given.finished(m)


def hiv_flows(m: Model, given: Keywords) -> None:
    """The parameters and flows of `hiv`, for a model that has the states S, I and A."""
    S, I, A = m["S"], m["I"], m["A"]
    _demography(m, given, S, I, A)
    (alpha,) = m.parameters(**given(alpha=0.2))
    ranges(m, positive=[alpha])
    m.infection(S, I, _incidence(m, given, I))
    m.flow(I, A, alpha * I)


def _demography(m: Model, given: Keywords, *states: Any) -> None:
    Lambda, mu, d = m.parameters(**given(Lambda=10, mu=0.1, d=0.5))
    ranges(m, positive=[Lambda, mu], non_negative=[d])
    m.flow(None, m["S"], Lambda)
    deaths(m, mu, *states)
    deaths(m, d, m["A"])


def _incidence(m: Model, given: Keywords, infectious: Any) -> Any:
    (lam,) = m.parameters(**given(lam=0.2))
    ranges(m, positive=[lam])
    (T,) = m.define(T=m["S"] + infectious)
    meetings, contact = lam * m["S"] * infectious, given.take("contact", "saturating")
    if contact == "saturating":
        c, b = m.parameters(**given(c=0.2, b=0.04))
        ranges(m, positive=[c], non_negative=[b])
        return meetings * c / (1 + b * T)
    if contact == "constant":
        given.replaced("b", by="contact")
        (contact,) = m.parameters(**given(c=4))
        ranges(m, positive=[contact])
    elif isinstance(contact, str):
        raise unknown_name(contact, ("saturating", "constant"), "a kind of contact")
    else:
        given.replaced("c", "b", by="contact")
    return where(T > 0, meetings * applied(contact, "contact", T=T) / T, 0)


def _anderson(name: str, given: Keywords) -> Model:
    m = given.model(name)
    S, I, A, Z = m.compartments(**given(S=90, I=5, A=0, Z=0))
    _demography(m, given, S, I, A, Z)
    c, v, p = m.parameters(**given(c=4, v=0.2, p=0.3))
    ranges(m, positive=[c, v], shares=[p])
    m.define(N=S + I + A + Z)
    m.flow(I, A, p * v * I)
    m.flow(I, Z, (1 - p) * v * I)
    return m
