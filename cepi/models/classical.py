"""The textbook compartment models. The incidence is ``B = beta S I / N``, and births balance deaths."""

from __future__ import annotations

from typing import Any

from cepi import Model
from cepi.models._keywords import Keywords, deaths, ranges


def si(**values: Any) -> Model:
    """Infection for life.

    ::

        S' = mu N - B - mu S,    I' = B - mu I,    R0 = beta / mu

    Parameters
    ----------
    beta, N : default 0.5, 1
        Transmission rate and population size; positive.
    mu : default 0
        Birth and death rate; not negative.
    S, I : default 0.99, 0.01
        Initial values. They should sum to N.

    References
    ----------
    Kermack and McKendrick, Proc. R. Soc. A 115 (1927) 700-721; Hethcote, SIAM Review 42 (2000) 599-653.
    """
    given = Keywords(values)
    m = given.model("SI")
    S, I = m.compartments(**given(S=0.99, I=0.01))
    _infect_and_renew(m, given, [S, I], beta=0.5, mu=0)
    return given.finished(m)


def sis(**values: Any) -> Model:
    """Recovery without immunity.

    ::

        S' = mu N - B + gamma I - mu S,    I' = B - (gamma + mu) I,    R0 = beta / (gamma + mu)

    Parameters
    ----------
    beta, N : default 0.5, 1
        Transmission rate and population size; positive.
    gamma : default 0.2
        Recovery rate; positive.
    mu : default 0
        Birth and death rate; not negative.
    S, I : default 0.99, 0.01
        Initial values. They should sum to N.

    References
    ----------
    Kermack and McKendrick, Proc. R. Soc. A 115 (1927) 700-721; Hethcote, SIAM Review 42 (2000) 599-653.
    """
    given = Keywords(values)
    m = given.model("SIS")
    S, I = m.compartments(**given(S=0.99, I=0.01))
    _infect_and_renew(m, given, [S, I], beta=0.5, mu=0)
    _progress(m, I, S, **given(gamma=0.2))
    return given.finished(m)


def sir(**values: Any) -> Model:
    """Recovery with lasting immunity. With mu = 0 there is a single outbreak.

    ::

        S' = mu N - B - mu S,    I' = B - (gamma + mu) I,    R' = gamma I - mu R
        R0 = beta / (gamma + mu)

    Parameters
    ----------
    beta, N : default 1.98, 1
        Transmission rate and population size; positive.
    gamma : default 0.5
        Recovery rate; positive.
    mu : default 0.5
        Birth and death rate; not negative.
    S, I, R : default 0.8, 0.2, 0
        Initial values. They should sum to N.

    References
    ----------
    Chauhan, Misra and Dhar, "Stability analysis of SIR model with vaccination", Am. J. Comput. Appl. Math. (2014).
    """
    given = Keywords(values)
    m = given.model("SIR")
    S, I, R = m.compartments(**given(S=0.8, I=0.2, R=0))
    _infect_and_renew(m, given, [S, I, R], beta=1.98, mu=0.5)
    _progress(m, I, R, **given(gamma=0.5))
    return given.finished(m)


def sirs(**values: Any) -> Model:
    """Immunity that wanes.

    ::

        S' = mu N - B - mu S + omega R,    I' = B - (gamma + mu) I,    R' = gamma I - (mu + omega) R
        R0 = beta / (gamma + mu)

    Parameters
    ----------
    beta, N : default 0.5, 1
        Transmission rate and population size; positive.
    gamma : default 0.2
        Recovery rate; positive.
    mu : default 0
        Birth and death rate; not negative.
    omega : default 0.05
        Rate of losing immunity; positive.
    S, I, R : default 0.99, 0.01, 0
        Initial values. They should sum to N.

    References
    ----------
    Kermack and McKendrick, Proc. R. Soc. A 115 (1927) 700-721; Hethcote, SIAM Review 42 (2000) 599-653.
    """
    given = Keywords(values)
    m = given.model("SIRS")
    S, I, R = m.compartments(**given(S=0.99, I=0.01, R=0))
    _infect_and_renew(m, given, [S, I, R], beta=0.5, mu=0)
    _progress(m, I, R, **given(gamma=0.2))
    _progress(m, R, S, **given(omega=0.05))
    return given.finished(m)


def sirv(**values: Any) -> Model:
    """`sir` with vaccination at birth.

    ::

        S' = (1 - p) mu N - B - mu S,    V' = p mu N - mu V,    and I, R as in sir
        R0 = (1 - p) beta / (gamma + mu)

    Parameters
    ----------
    beta, N : default 1.98, 1
        Transmission rate and population size; positive.
    gamma : default 0.5
        Recovery rate; positive.
    mu : default 0.5
        Birth and death rate; not negative.
    p : default 0.7
        The share vaccinated at birth, in [0, 1].
    S, I, R, V : default 0.7, 0.2, 0, 0.1
        Initial values. They should sum to N.

    References
    ----------
    Chauhan, Misra and Dhar, "Stability analysis of SIR model with vaccination", Am. J. Comput. Appl. Math. (2014).
    """
    given = Keywords(values)
    m = given.model("SIRV")
    S, I, R, V = m.compartments(**given(S=0.7, I=0.2, R=0, V=0.1))
    (p,) = m.parameters(**given(p=0.7))
    ranges(m, shares=[p])
    _infect_and_renew(m, given, [S, I, R, V], beta=1.98, mu=0.5, born_susceptible=1 - p)
    m.flow(None, V, p * m["mu"] * m["N"])
    _progress(m, I, R, **given(gamma=0.5))
    return given.finished(m)


def seir(**values: Any) -> Model:
    """A latent stage before the infectious one.

    ::

        S' = mu N - B - mu S,    E' = B - (sigma + mu) E,    I' = sigma E - (gamma + mu) I,    R' = gamma I - mu R
        R0 = beta sigma / ((sigma + mu) (gamma + mu))

    Parameters
    ----------
    beta, N : default 0.5, 1
        Transmission rate and population size; positive.
    gamma : default 0.2
        Recovery rate; positive.
    mu : default 0
        Birth and death rate; not negative.
    sigma : default 0.25
        Rate of leaving E; positive.
    S, E, I, R : default 0.98, 0.01, 0.01, 0
        Initial values. They should sum to N.

    References
    ----------
    Kermack and McKendrick, Proc. R. Soc. A 115 (1927) 700-721; Hethcote, SIAM Review 42 (2000) 599-653.
    """
    given = Keywords(values)
    m = given.model("SEIR")
    S, E, I, R = m.compartments(**given(S=0.98, E=0.01, I=0.01, R=0))
    _infect_and_renew(m, given, [S, E, I, R], beta=0.5, mu=0)
    _progress(m, E, I, **given(sigma=0.25))
    _progress(m, I, R, **given(gamma=0.2))
    return given.finished(m)


def seir_tb(**values: Any) -> Model:
    """Tuberculosis: `seir` with births, in which N is the sum of the states and so keeps its initial value.

    ::

        S' = mu N - B - mu S,    E' = B - (epsilon + mu) E,    I' = epsilon E - (gamma + mu) I,    R' = gamma I - mu R
        R0 = beta epsilon / ((epsilon + mu) (gamma + mu))

    Parameters
    ----------
    mu, beta, epsilon, gamma : default 0.02, 1.5, 0.1, 0.5
        Rates of birth and death, contact, the end of latency and recovery; positive.
    S, E, I, R : default 0.98, 0.01, 0.01, 0
        Initial values.

    References
    ----------
    Das, Murthy, Samad and Biswas, Sensors Int. 2 (2021) 100120.
    """
    given = Keywords(values)
    m = given.model("SEIR for tuberculosis")
    S, E, I, R = m.compartments(**given(S=0.98, E=0.01, I=0.01, R=0))
    mu, beta = m.parameters(**given(mu=0.02, beta=1.5))
    ranges(m, positive=[mu, beta])
    (N,) = m.define(N=S + E + I + R)
    m.flow(None, S, mu * N)
    m.infection(S, E, beta * S * I / N)
    _progress(m, E, I, **given(epsilon=0.1))
    _progress(m, I, R, **given(gamma=0.5))
    deaths(m, mu, S, E, I, R)
    return given.finished(m)


def _infect_and_renew(m: Model, given: Keywords, states: list, born_susceptible: Any = 1, **defaults: float) -> None:
    """Births into the first state, infection from there into the second, and deaths from all."""
    beta, mu, N = m.parameters(**given(**defaults, N=1))
    ranges(m, positive=[beta, N], non_negative=[mu])
    S, infected = states[:2]
    m.flow(None, S, born_susceptible * mu * N)
    m.infection(S, infected, beta * S * m["I"] / N)
    deaths(m, mu, *states)


def _progress(m: Model, source: Any, target: Any, **rate: Any) -> None:
    """Declare a positive rate per head, and the flow that it drives."""
    (per_head,) = m.parameters(**rate)
    ranges(m, positive=[per_head])
    m.flow(source, target, per_head * source)
