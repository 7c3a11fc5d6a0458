"""Temporary protection of the susceptible, and treatment from which cases relapse."""

from __future__ import annotations

from typing import Any

import sympy

from cepi import Distribution, Model, ModelError, cos, delay, exp, lag, t
from cepi.errors import unknown_name, warn
from cepi.models._histories import integral_of, iterated_integral
from cepi.models._keywords import Keywords, applied, deaths, ranges

_ROUNDING = 1e-9  # Slack for a start or a mass that was typed to ten digits.


def spir(**values: Any) -> Model:
    """SIR with protection that ends after a fixed time.

    ::

        c  = epsilon alpha exp(-mu sigma)
        S' = Lambda - beta S I - (mu + alpha) S + c S(t - sigma)
        P' = alpha S - c S(t - sigma) - mu P
        I' = beta S I - (mu + delta + eta) I
        R' = delta I - mu R
        R0 = beta Lambda / ((mu + alpha - c) (mu + delta + eta))

    Parameters
    ----------
    Lambda, beta, mu : default 3, 0.1, 0.1
        Inflow of susceptibles, transmission coefficient and death rate; positive.
    alpha, sigma : default 0.1, 3
        Rate of entering protection, and how long it lasts; not negative.
    epsilon : default 0.1
        The share whose protection ends, in [0, 1]. The rest keep it for life.
    delta, eta : default 0.1, 0.7
        Recovery rate and extra death rate of I; not negative.
    S, P, I, R : default 1 + 0.2 cos(t), 2, 0.7, 3
        Initial values, and histories if they use `t`.
    consistent : bool, default False
        Start P at the value that the history implies. A start too small for its history gives a warning.

    References
    ----------
    Mezouaghi et al., "Global proprieties of a delayed epidemic model with partial susceptible protection",
    Math. Biosci. Eng. 19 (2022) 209-224.
    """
    given = Keywords(values)
    m = given.model("SPIR")
    consistent = _wants_consistent(given, "P")
    m.compartments(**given(S=1 + 0.2 * cos(t), P=2, I=0.7, R=3))
    _protection(m, given)
    m = _with_protected(m, consistent)
    return given.finished(m)


def spitr(**values: Any) -> Model:
    """`spir` with a class T in treatment, from which cases relapse after a distributed time.

    ::

        J  = integral over [0, tau] of f(s) exp(-(mu + delta2) s) I(t - s) ds
        I' = beta S I - (mu + delta + eta + k) I + k J
        T' = k I - (mu + delta2) T - k J
        R' = delta I + delta2 T - mu R,    and S, P as in spir

    Parameters
    ----------
    Lambda, beta, mu : default 3, 0.1, 0.1
        Inflow of susceptibles, transmission coefficient and death rate; positive.
    alpha, sigma : default 0.1, 3
        Rate of entering protection, and how long it lasts; not negative.
    epsilon : default 0.1
        The share whose protection ends, in [0, 1]. The rest keep it for life.
    delta, eta : default 0.1, 0.7
        Recovery rate and extra death rate of I; not negative.
    k, delta2 : default 0.1, 0.1
        Rate of entering treatment, and of recovery in it; not negative.
    tau : default 1, or the end of a `kernel` that has one
        The longest time to relapse; positive. Every kernel is cut there.
    kernel : str, Distribution, or function of tau that returns one
        The density f of the time to relapse, of mass at most 1. It is never normalised. "exponential", the default, is
        ``a exp(-a s)``; "truncated_exponential" is that scaled to mass 1 on [0, tau]; "uniform" is ``1 / tau``.
    a : default 0.5
        Rate of the two exponential kernels; positive.
    S, P, I, T, R : default 1 + 0.2 cos(t), 2, 0.5 + 0.2 cos(t), 3, 3
        Initial values, and histories if they use `t`.
    consistent : bool, default False
        Start P and T at the values that the history implies. A start too small for its history gives a warning.

    References
    ----------
    Menouer, Gul, Djilali, Zeb and Khan, "Effect of treatment and protection measures on the outbreak of infectious
    disease using an SIR epidemic model with two delays, discrete and distributed", Fractals 30 (2022) 2240223.
    """
    given = Keywords(values)
    m = given.model("SPITR")
    consistent = _wants_consistent(given, "P", "T")
    _, _, I, T, R = m.compartments(**given(S=1 + 0.2 * cos(t), P=2, I=0.5 + 0.2 * cos(t), T=3, R=3))
    _protection(m, given)
    k, delta2 = m.parameters(**given(k=0.1, delta2=0.1))
    ranges(m, non_negative=[k, delta2])
    f, mu = _relapse_times(m, given), m["mu"]
    m.flow(I, T, k * I)
    m.flow(T, I, delay(k * I, Distribution(f.weight * exp(-(mu + delta2) * lag), f.start, f.stop)))
    m.flow(T, R, delta2 * T)
    deaths(m, mu, T)
    m = _with_treated(_with_protected(m, consistent), f, consistent)
    return given.finished(m)


def _protection(m: Model, given: Keywords) -> None:
    S, P, I, R = (m[name] for name in "SPIR")
    Lambda, beta, mu, alpha, epsilon, sigma, delta, eta = m.parameters(
        **given(Lambda=3, beta=0.1, mu=0.1, alpha=0.1, epsilon=0.1, sigma=3, delta=0.1, eta=0.7)
    )
    ranges(m, positive=[Lambda, beta, mu], non_negative=[alpha, sigma, delta, eta], shares=[epsilon])
    m.flow(None, S, Lambda)
    m.infection(S, I, beta * S * I)
    m.flow(S, P, alpha * S)
    # The whole flux is delayed, so that a rate which varies in time releases those whom it protected.
    m.flow(P, S, epsilon * exp(-mu * sigma) * delay(alpha * S, sigma))
    m.flow(I, R, delta * I)
    m.flow(I, None, eta * I)
    deaths(m, mu, S, P, I, R)


def _relapse_times(m: Model, given: Keywords) -> Distribution:
    """Declare the kernel's parameters, and return it cut at tau."""
    kernel, longest = given.take("kernel", "exponential"), 1
    if isinstance(kernel, Distribution) and "tau" not in given:
        if kernel.stop.is_finite and kernel.stop.is_number:
            longest = kernel.stop
        else:
            warn(f"the kernel {kernel} is cut at the default tau = 1. Give tau, the longest time to relapse.")
    (tau,) = m.parameters(**given(tau=longest))
    ranges(m, positive=[tau])
    if isinstance(kernel, str) and kernel != "uniform":
        if kernel not in ("exponential", "truncated_exponential"):
            raise unknown_name(kernel, ("exponential", "truncated_exponential", "uniform"), "a kernel")
        (a,) = m.parameters(**given(a=0.5))
        ranges(m, positive=[a])
        mass = 1 if kernel == "exponential" else 1 - exp(-a * tau)
        return Distribution(a / mass * exp(-a * lag), 0, tau)
    given.replaced("a", by="kernel")
    if isinstance(kernel, str):
        return Distribution(1 / tau, 0, tau)
    kernel = applied(kernel, "kernel", tau=tau)
    if not isinstance(kernel, Distribution):
        raise ModelError(f"kernel must be a distribution, such as cepi.Uniform(0, 2), not {kernel!r}.")
    cut = Distribution(kernel.weight, kernel.start, sympy.Min(kernel.stop, tau))
    mass = integral_of(m, cut.weight.xreplace({lag: t}), cut.start, cut.stop)
    if mass > 1 + _ROUNDING:
        raise ModelError(f"the kernel has mass {mass:.6g}, so more would relapse than were treated. Scale it to 1.")
    return cut


def _wants_consistent(given: Keywords, *states: str) -> bool:
    consistent = bool(given.take("consistent", False))
    for state in states:
        if consistent and state in given:
            raise ModelError(f"consistent=True sets {state} from the history. Leave out one or the other.")
    return consistent


def _with_protected(m: Model, consistent: bool) -> Model:
    if m.domain:
        return _without_start(m, consistent)
    protected = integral_of(m, m["alpha"] * m["S"] * exp(m["mu"] * t), -m["sigma"], 0)
    return _with_start(m, "P", protected, protected * _at_start(m, "epsilon"), consistent)


def _with_treated(m: Model, f: Distribution, consistent: bool) -> Model:
    if m.domain:
        return _without_start(m, consistent)
    survivors = m["k"] * m["I"] * exp((m["mu"] + m["delta2"]) * t)
    treated = iterated_integral(m, f, survivors)
    return _with_start(m, "T", treated, treated, consistent)


def _without_start(m: Model, consistent: bool) -> Model:
    if consistent:
        raise ModelError("consistent=True is for models without a domain. Give the initial fields themselves.")
    return m


def _at_start(m: Model, name: str) -> float:
    value = m.values[name]
    return float(value.xreplace({t: sympy.Float(0)}) if isinstance(value, sympy.Basic) else value)


def _with_start(m: Model, state: str, implied: float, least: float, consistent: bool) -> Model:
    if consistent:
        return m.replace(**{state: implied})
    if (start := _at_start(m, state)) < least * (1 - _ROUNDING):
        warn(
            f"{state}(0) = {start:.6g} is less than the {least:.6g} who are due to leave {state} by its history, so "
            f"{state} may go negative. Raise it, or pass consistent=True to start from {implied:.6g}."
        )
    return m
