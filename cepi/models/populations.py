"""Age-structured populations. Births are marked as the infection, so R0 is the net reproduction number.

Here D is ``d/dt + d/da``, int is the integral over age, and ``bump(c, a0, r)`` is ``c (a - a0)^2 exp(-r (a - a0))``
past the age a0 and 0 before it. The outputs are the total ``P = int u``, the eggs ``E = int beta u`` and the births B.
"""

from __future__ import annotations

import math
from typing import Any

from cepi import Distribution, Model, age, cos, delay, exp, integral, t
from cepi.models._keywords import Keywords, applied, bump, deaths, ranges


def lotka_mckendrick(**values: Any) -> Model:
    """Linear growth of a population with ages.

    ::

        D u = -mu u,    u(t, 0) = B = E

    Parameters
    ----------
    beta, mu : default bump(0.002, 5, 0.1), 0.02
        Fertility, not negative, and mortality, positive, by age.
    u : default exp(-0.1 age)
        The initial density.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    McKendrick, Proc. Edinburgh Math. Soc. 44 (1926).
    """
    given = Keywords(values)
    m, u, beta, mu = _population("Lotka-McKendrick", given)
    _renew(m, u, mu, integral(beta * u))
    return given.finished(m)


def gurtin_maccamy(**values: Any) -> Model:
    """Crowding that raises mortality and lowers fertility.

    ::

        D u = -(mu + kappa P) u,    u(t, 0) = B = E exp(-alpha P)

    Parameters
    ----------
    beta, mu : default bump(0.002, 5, 0.1), 0.02
        Fertility, not negative, and mortality, positive, by age.
    kappa, alpha : default 0.002, 0.02
        Mortality added and fertility lost by crowding; not negative.
    m, b : function of (age, P), optional
        The whole mortality and the whole fertility, in place of those above.
    u : default exp(-0.1 age)
        The initial density.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Gurtin and MacCamy, Arch. Ration. Mech. Anal. 54 (1974).
    """
    given = Keywords(values)
    m, u, _, _ = _population("Gurtin-MacCamy", given)
    mortality = _mortality(m, given, m["P"], 0.002, age=age, P=m["P"])
    _renew(m, u, mortality, _crowded_births(m, given, m["P"], 0.02))
    return given.finished(m)


def di_blasio(**values: Any) -> Model:
    """Fertility that falls with the crowding of the recent past.

    ::

        D u = -(mu + kappa P) u,    u(t, 0) = B = E exp(-alpha F),    F = integral of P over [t - tau, t]

    Parameters
    ----------
    beta, mu : default bump(0.002, 5, 0.1), 0.02
        Fertility, not negative, and mortality, positive, by age.
    kappa, alpha : default 0.002, 0.005
        Mortality added and fertility lost by crowding; not negative.
    tau : default 10
        How long crowding is remembered; positive.
    m, b : function of (age, P) and of (age, F), optional
        The whole mortality and the whole fertility, in place of those above.
    u : default exp(-0.1 age)
        The initial density.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Di Blasio, Math. Biosci. (1979) 279-291.
    """
    given = Keywords(values)
    m, u, _, _ = _population("Di Blasio", given)
    (tau,) = m.parameters(**given(tau=10))
    ranges(m, positive=[tau])
    (F,) = m.define(F=delay(m["P"], Distribution(1, 0, tau)))
    mortality = _mortality(m, given, m["P"], 0.002, age=age, P=m["P"])
    _renew(m, u, mortality, _crowded_births(m, given, F, 0.005))
    return given.finished(m)


def recruitment(**values: Any) -> Model:
    """A fish stock in which the survival of eggs falls with their number.

    ::

        D u = -mu u,    u(t, 0) = B = phi(E) E

    Parameters
    ----------
    beta, mu : default bump(0.002, 5, 0.1), 0.02
        Fertility, not negative, and mortality, positive, by age.
    phi : function of E
        The share of eggs that survive; by default ``exp(-alpha E)``.
    alpha : default 2
        Crowding of the eggs in the default `phi`; not negative.
    u : default exp(-0.1 age)
        The initial density.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    The model is attributed to Di Blasio.
    """
    given = Keywords(values)
    m, u, _, mu = _population("recruitment", given)
    E, phi = m["E"], given.take("phi")
    if phi is None:
        (alpha,) = m.parameters(**given(alpha=2))
        ranges(m, non_negative=[alpha])
        phi = exp(-alpha * E)
    else:
        given.replaced("alpha", by="phi")
    _renew(m, u, mu, applied(phi, "phi", E=E) * E)
    return given.finished(m)


def sinestrari(**values: Any) -> Model:
    """Crowding within each cohort, and seasonal births.

    ::

        D u = -(mu + kappa u) u,    u(t, 0) = B = E (1 + amplitude cos(2 pi t / period))

    Parameters
    ----------
    beta, mu : default bump(0.002, 5, 0.1), 0.02
        Fertility, not negative, and mortality, positive, by age.
    kappa : default 0.05
        Mortality added by crowding; not negative.
    amplitude, period : default 0, 20
        The seasons' strength, in [0, 1], and their length, positive.
    m, b : function of (t, age, u), optional
        The whole mortality and the whole fertility, in place of those above.
    u : default exp(-0.1 age)
        The initial density.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Sinestrari, J. Math. Biol. 9 (1980).
    """
    given = Keywords(values)
    m, u, _, _ = _population("Sinestrari", given)
    if (fertility := given.take("b")) is None:
        amplitude, period = m.parameters(**given(amplitude=0, period=20))
        ranges(m, positive=[period], shares=[amplitude])
        births = m["E"] * (1 + amplitude * cos(2 * math.pi * t / period))
    else:
        given.replaced("amplitude", "period", by="b")
        births = integral(applied(fertility, "b", t=t, age=age, u=u) * u)
    _renew(m, u, _mortality(m, given, u, 0.05, t=t, age=age, u=u), births)
    return given.finished(m)


def _population(name: str, given: Keywords) -> tuple[Model, Any, Any, Any]:
    m = given.model(name)
    for parameter, function in (("beta", "b"), ("mu", "m")):
        if function in given:
            given.replaced(parameter, by=function)
    (u,) = m.densities(**given(u=exp(-0.1 * age)))
    beta, mu = m.parameters(**given(beta=bump(0.002, 5, 0.1), mu=0.02))
    ranges(m, positive=[mu], non_negative=[beta])
    m.define(P=integral(u), E=integral(beta * u))
    return m, u, beta, mu


def _renew(m: Model, u: Any, mortality: Any, births: Any) -> None:
    (B,) = m.define(B=births)
    m.infection(None, u, B)
    deaths(m, mortality, u)


def _mortality(m: Model, given: Keywords, crowd: Any, default: float, /, **arguments: Any) -> Any:
    if (mortality := given.take("m")) is not None:
        given.replaced("kappa", by="m")
        return applied(mortality, "m", **arguments)
    (kappa,) = m.parameters(**given(kappa=default))
    ranges(m, non_negative=[kappa])
    return m["mu"] + kappa * crowd


def _crowded_births(m: Model, given: Keywords, crowd: Any, default: float) -> Any:
    if (fertility := given.take("b")) is not None:
        given.replaced("alpha", by="b")
        return integral(applied(fertility, "b", **{"age": age, crowd.name: crowd}) * m["u"])
    (alpha,) = m.parameters(**given(alpha=default))
    ranges(m, non_negative=[alpha])
    return m["E"] * exp(-alpha * crowd)
