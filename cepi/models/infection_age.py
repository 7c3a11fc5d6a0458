"""Epidemics structured by the time since infection.

Here D is ``d/dt + d/da``, int is the integral over age, and ``bump(c, a0, r)`` is ``c (a - a0)^2 exp(-r (a - a0))``
past the age a0 and 0 before it. The outputs are the totals I, Q and N, the force of infection J and the incidence B.
"""

from __future__ import annotations

from typing import Any

from cepi import Model, age, exp, integral
from cepi.models._keywords import Keywords, applied, bump, deaths, ranges


def kermack_mckendrick(**values: Any) -> Model:
    """One outbreak in a closed population.

    ::

        S' = -S J,    D i = -gamma i,    i(t, 0) = B = S J,    J = int beta i,    R' = int gamma i

    Parameters
    ----------
    beta : default bump(0.008, 5, 0.1)
        Transmission rate by age; not negative.
    gamma : default 0.05
        Removal rate by age; not negative.
    S, i, R : default 0.9, 0.01 exp(-0.1 age), 0
        Initial values.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Kermack and McKendrick, Proc. R. Soc. A 115 (1927) 700-721.
    """
    given = Keywords(values)
    m = given.model("Kermack-McKendrick")
    S, R = m.compartments(**given(S=0.9, R=0))
    (i,) = m.densities(**given(i=0.01 * exp(-0.1 * age)))
    beta, gamma = m.parameters(**given(beta=bump(0.008, 5, 0.1), gamma=0.05))
    ranges(m, non_negative=[beta, gamma])
    I, J = m.define(I=integral(i), J=integral(beta * i))
    m.define(N=S + I + R, B=S * J)
    m.infection(S, i, S * J)
    m.flow(i, R, gamma * i)
    return given.finished(m)


def sir_relapse(**values: Any) -> Model:
    """Failed cure and relapse, both of which restart the infection and count towards R0.

    ::

        S' = A - mu S - f(S, J),    D i = -(mu + theta) i,    J = int beta i
        i(t, 0) = B = f(S, J) + k int theta i + delta R
        R' = (1 - k) int theta i - (mu + delta) R

    Parameters
    ----------
    A, mu : default 0.01, 0.02
        Recruitment and the death rate; positive.
    beta : default bump(0.008, 5, 0.1)
        Transmission rate by age; not negative.
    theta : default bump(0.004, 10, 0.1)
        Rate at which an episode ends, by age; not negative.
    k, delta : default 0.2, 0.05
        The share that is not cured, in [0, 1), and the relapse rate, not negative.
    f : function of (S, J)
        The incidence; by default ``S J / (1 + alpha_S S + alpha_J J)``.
    alpha_S, alpha_J : default 0.5, 2
        Saturation of the default incidence; not negative.
    S, i, R : default 0.9, 0.01 exp(-0.1 age), 0
        Initial values.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Chekroun, Frioui, Kuniya and Touaoula, Math. Biosci. Eng. 16 (2019) 1525-1553.
    """
    given = Keywords(values)
    m = given.model("SIR with relapse")
    S, R = m.compartments(**given(S=0.9, R=0))
    (i,) = m.densities(**given(i=0.01 * exp(-0.1 * age)))
    A, mu, beta, theta, k, delta = m.parameters(
        **given(A=0.01, mu=0.02, beta=bump(0.008, 5, 0.1), theta=bump(0.004, 10, 0.1), k=0.2, delta=0.05)
    )
    ranges(m, positive=[A, mu], non_negative=[beta, theta, k, delta])
    m.require(k < 1)
    I, _ = m.define(I=integral(i), J=integral(beta * i))
    incidence, failures = _incidence(m, given), k * integral(theta * i)
    m.define(N=S + I + R, B=incidence + failures + delta * R)
    m.flow(None, S, A)
    m.infection(S, i, incidence)
    m.flow(i, None, k * theta * i)
    m.infection(None, i, failures)
    m.flow(i, R, (1 - k) * theta * i)
    m.infection(R, i, delta * R)
    deaths(m, mu, S, i, R)
    return given.finished(m)


def siq_relapse(**values: Any) -> Model:
    """Quarantine, from which cases relapse at the same infection age.

    ::

        S' = A - mu S - f(S, J),    i(t, 0) = B = f(S, J),    J = int beta i
        D i = -(mu + theta) i + delta q
        D q = theta i - (mu + delta) q

    Parameters
    ----------
    A, mu : default 0.01, 0.02
        Recruitment and the death rate; positive.
    beta : default bump(0.008, 5, 0.1)
        Transmission rate by age; not negative.
    theta, delta : default 0.1, 0.05
        Rates of quarantine and of relapse, by age; not negative.
    f : function of (S, J)
        The incidence; by default ``S J / (1 + alpha_S S + alpha_J J)``.
    alpha_S, alpha_J : default 0.5, 2
        Saturation of the default incidence; not negative.
    S, i, q : default 0.9, 0.01 exp(-0.1 age), 0
        Initial values.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Frioui, Touaoula and Ainseba, Discrete Contin. Dyn. Syst. B (2020).
    """
    given = Keywords(values)
    m = given.model("SIQ with relapse")
    (S,) = m.compartments(**given(S=0.9))
    i, q = m.densities(**given(i=0.01 * exp(-0.1 * age), q=0))
    A, mu, beta, theta, delta = m.parameters(**given(A=0.01, mu=0.02, beta=bump(0.008, 5, 0.1), theta=0.1, delta=0.05))
    ranges(m, positive=[A, mu], non_negative=[beta, theta, delta])
    I, Q, _ = m.define(I=integral(i), Q=integral(q), J=integral(beta * i))
    _, B = m.define(N=S + I + Q, B=_incidence(m, given))
    m.flow(None, S, A)
    m.infection(S, i, B)
    m.flow(i, q, theta * i)
    m.flow(q, i, delta * q)
    deaths(m, mu, S, i, q)
    return given.finished(m)


def siqri(**values: Any) -> Model:
    """Screening, quarantine, treatment and relapse. Relapse counts towards R0.

    ::

        S' = A - mu S - S J,    i(t, 0) = B = S J + delta R,    J = int beta i
        D i = -(mu + v psi(N)) i
        D q = v psi(N) i - (mu + phi) q
        R' = int phi q - (mu + delta) R

    Parameters
    ----------
    A, mu : default 0.01, 0.02
        Recruitment and the death rate; positive.
    beta : default bump(0.008, 5, 0.1)
        Transmission rate by age; not negative.
    v : default 0.1
        Screening rate, which may vary with time and age; not negative.
    psi : function of N
        The share that accepts screening; by default ``1 / (1 + 0.5 N)``. It is also an output.
    phi, delta : default bump(0.008, 10, 0.1), 0.4
        Rate of completing treatment, by age, and the relapse rate; not negative.
    S, i, q, R : default 0.9, 0.01 exp(-0.1 age), 0, 0
        Initial values.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Sari, Touaoula and Ainseba, Math. Model. Nat. Phenom. 16 (2021) 57.
    """
    given = Keywords(values)
    m = given.model("SIQRI")
    S, R = m.compartments(**given(S=0.9, R=0))
    i, q = m.densities(**given(i=0.01 * exp(-0.1 * age), q=0))
    A, mu, delta, v, beta, phi = m.parameters(
        **given(A=0.01, mu=0.02, delta=0.4, v=0.1, beta=bump(0.008, 5, 0.1), phi=bump(0.008, 10, 0.1))
    )
    ranges(m, positive=[A, mu], non_negative=[delta, v, beta, phi])
    _, _, N, J = m.define(I=integral(i), Q=integral(q), N=S + R + integral(i + q), J=integral(beta * i))
    _, psi = m.define(B=S * J + delta * R, psi=applied(given.take("psi", 1 / (1 + 0.5 * N)), "psi", N=N))
    m.flow(None, S, A)
    m.infection(S, i, S * J)
    m.flow(i, q, v * psi * i)
    m.flow(q, R, phi * q)
    m.infection(R, i, delta * R)
    deaths(m, mu, S, i, q, R)
    return given.finished(m)


def sir_screening(**values: Any) -> Model:
    """A screening campaign v(t) and its running `cost`. The treated, and all who reach `max_age`, become immune.

    ::

        S' = A - mu S - S J,    i(t, 0) = B = S J,    J = (c / N) int omega i
        D i = -(mu + nu + gamma + v psi(N) phi) i
        N' = A - mu N - int nu i,    R = N - S - I
        cost = alpha I + beta v^2 + v psi(N) (eta N + delta int c_treat i)

    Parameters
    ----------
    A, mu, c : default 0.02, 0.02, 1
        Recruitment, death rate and contact rate; positive.
    omega, nu, gamma : default bump(0.008, 5, 0.1), 0.01, bump(0.001, 10, 0.1)
        Infectiousness, loss through the disease and natural recovery, by age; not negative.
    v, phi : default 0, bump(0.08, 2, 0.2)
        Screening rate, and its efficacy by age; not negative.
    psi : function of N
        The share that accepts screening; by default ``1 / (1 + N)``.
    alpha, beta, eta, delta, c_treat : default 1, 0.5, 0.2, 0.5, 1
        Weights in the cost; not negative, and `beta` positive.
    S, i, R : default 0.9, 0.01 exp(-0.1 age), 0
        Initial values. The total then starts at ``S + R + int i``, summed on the solver's own grid: the model's state
        is ``M = N - int i0``, where the parameter i0 is the initial density.
    N : optional
        The initial total, in place of R. N is then the state.
    max_age : float, default inf
        The end of the age axis.

    References
    ----------
    Ainseba and Iannelli, Math. Model. Nat. Phenom. 7 (2012) 12-27.
    """
    given = Keywords(values)
    m = given.model("SIR with screening")
    start = given(S=0.9, i=0.01 * exp(-0.1 * age))
    (S,), (i,) = m.compartments(S=start["S"]), m.densities(i=start["i"])
    if "N" in given:
        given.replaced("R", by="N")
        total = N = m.compartments(**given(N=1))[0]
    else:
        (total,), (i0,) = m.compartments(M=start["S"] + given.take("R", 0)), m.parameters(i0=start["i"])
        (N,) = m.define(N=total + integral(i0))
    A, mu, c, v, nu = m.parameters(**given(A=0.02, mu=0.02, c=1, v=0, nu=0.01))
    omega, gamma, phi = m.parameters(
        **given(omega=bump(0.008, 5, 0.1), gamma=bump(0.001, 10, 0.1), phi=bump(0.08, 2, 0.2))
    )
    alpha, beta, eta, delta, c_treat = m.parameters(**given(alpha=1, beta=0.5, eta=0.2, delta=0.5, c_treat=1))
    ranges(m, positive=[A, mu, c, beta], non_negative=[v, nu, omega, gamma, phi, alpha, eta, delta, c_treat])
    I, J = m.define(I=integral(i), J=c / N * integral(omega * i))
    _, B, psi = m.define(R=N - S - I, B=S * J, psi=applied(given.take("psi", 1 / (1 + N)), "psi", N=N))
    m.define(cost=alpha * I + beta * v**2 + v * psi * (eta * N + delta * integral(c_treat * i)))
    m.flow(None, S, A)
    m.infection(S, i, B)
    m.flow(i, None, (nu + gamma + v * psi * phi) * i)
    deaths(m, mu, S, i)
    m.equation(total, A - mu * N - integral(nu * i))
    return given.finished(m)


def _incidence(m: Model, given: Keywords) -> Any:
    S, J, f = m["S"], m["J"], given.take("f")
    if f is not None:
        given.replaced("alpha_S", "alpha_J", by="f")
        return applied(f, "f", S=S, J=J)
    alpha_S, alpha_J = m.parameters(**given(alpha_S=0.5, alpha_J=2))
    ranges(m, non_negative=[alpha_S, alpha_J])
    return S * J / (1 + alpha_S * S + alpha_J * J)
