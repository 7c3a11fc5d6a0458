"""Epidemics that spread by diffusion, with no flux through the edge of the domain."""

from __future__ import annotations

from typing import Any

import sympy

from cepi import Model, ModelError, cos, exp, x
from cepi.models._keywords import Keywords, ranges
from cepi.models.hiv_aids import hiv_flows


def hiv_diffusion(**values: Any) -> Model:
    """`hiv` in a moving population.

    ::

        B   = lam C(T) S I / T,    T = S + I
        S_t = D Lap S + Lambda - B - mu S
        I_t = D Lap I + B - (alpha + mu) I
        A_t = D Lap A + alpha I - (d + mu) A
        R0  = lam C(Lambda / mu) / (alpha + mu)

    Parameters
    ----------
    domain : default [(0, 10)]
        One or two (low, high) pairs.
    D : default 0.2
        The diffusivity of every field; not negative.
    Lambda, mu, lam, d, contact, c, b, alpha
        As in `hiv`. Like D and the initial values, each may be an expression in x and y, or an array over the cells.
    S, I, A : default 80 + 10 cos(pi s), 5 + 4 cos(2 pi s), 0
        Initial values, where s runs from 0 to 1 along x.

    References
    ----------
    Hamaya, "On the asymptotic behavior of a diffusive epidemic model (AIDS)" (accepted 1998).
    """
    given = Keywords(values)
    m, angle = _in_space("HIV with diffusion", given)
    states = m.compartments(**given(S=80 + 10 * cos(angle), I=5 + 4 * cos(2 * angle), A=0))
    hiv_flows(m, given)
    (D,) = m.parameters(**given(D=0.2))
    for state in states:
        m.diffusion(state, D)
    return given.finished(m)


def diffusive_sir(**values: Any) -> Model:
    """One outbreak that spreads through a closed population.

    ::

        S_t = d1 Lap S - a S I,    I_t = d2 Lap I + a S I - lam I,    R_t = d3 Lap R + lam I

    Parameters
    ----------
    domain : default [(0, 10)]
        One or two (low, high) pairs.
    a, lam : default 1, 0.4
        Rates of transmission and recovery; positive.
    d1, d2, d3 : default 0.1, 0.05, 0.2
        The diffusivities of S, I and R; not negative.
    S, I, R : default 1, 0.1 exp(3 (cos(pi s) - 1)), 0
        Initial values, where s runs from 0 to 1 along x.

    References
    ----------
    Fitzgibbon and Morgan, Differential Integral Equations 1 (1988) 125-132.
    """
    given = Keywords(values)
    m, angle = _in_space("diffusive SIR", given)
    S, I, R = m.compartments(**given(S=1, I=0.1 * exp(3 * (cos(angle) - 1)), R=0))
    a, lam, *diffusivities = m.parameters(**given(a=1, lam=0.4, d1=0.1, d2=0.05, d3=0.2))
    ranges(m, positive=[a, lam])
    m.infection(S, I, a * S * I)
    m.flow(I, R, lam * I)
    for state, diffusivity in zip((S, I, R), diffusivities, strict=True):
        m.diffusion(state, diffusivity)
    return given.finished(m)


def _in_space(name: str, given: Keywords) -> tuple[Model, sympy.Expr]:
    """An empty model, and an angle that runs from 0 to pi along x."""
    m = Model(name, domain=given.take("domain", [(0, 10)]))
    if m.domain is None:
        raise ModelError(f"the model {name!r} needs a domain, such as domain=[(0, 10)].")
    low, high = m.domain[0]
    return m, sympy.pi * (x - low) / (high - low)
