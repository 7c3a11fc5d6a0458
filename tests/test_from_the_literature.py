"""Published models that are not in the catalogue, written as the manual says, against their closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import cepi
from cepi import age, delay, exp, integral, where


def test_malaria_with_incubation_in_host_and_vector():
    """Ruan, Xiao and Beier (2008): the Ross-Macdonald model with two delays."""
    m = cepi.Model("Ross-Macdonald")
    x, y = m.compartments(x=0.05, y=0.01)
    a, b, c, ratio, r, mu, tau1, tau2 = m.parameters(a=0.3, b=0.5, c=0.5, m=2, r=0.05, mu=0.1, tau1=15, tau2=9)
    m.infection(None, x, a * b * ratio * exp(-r * tau1) * delay((1 - x) * y, tau1))
    m.infection(None, y, a * c * exp(-mu * tau2) * delay(x * (1 - y), tau2))
    m.flow(x, None, r * x)
    m.flow(y, None, mu * y)

    to_host, to_vector = 0.3 * math.exp(-0.75) / 0.05, 0.15 * math.exp(-0.9) / 0.1
    hosts = (to_host * to_vector - 1) / (to_vector * (to_host + 1))
    assert cepi.r0(m) == pytest.approx(math.sqrt(to_host * to_vector))
    assert cepi.threshold(m, "tau2", (0, 60)) == pytest.approx(9 + 10 * math.log(to_host * to_vector))
    assert cepi.endemic(m)["x"] == pytest.approx(hosts)
    assert cepi.stability(cepi.endemic(m)).stable
    finals = cepi.sweep(m, {"x": [0.01, 0.5]}, 4000, summaries="final")["x", "final"]
    assert finals == pytest.approx([hosts, hosts], rel=1e-5)

    days = np.arange(0, 400, 10.0)
    counts = {"day": days, "share": cepi.simulate(m, days, rtol=1e-10)["x"]}
    fitted = cepi.fit(m.replace(tau2=5, a=0.4), counts, observe={"share": x}, estimate={"tau2": (1, 20), "a": (0.1, 1)})
    assert (fitted["tau2"], fitted["a"]) == pytest.approx((9, 0.3), rel=1e-4)


def test_hiv_in_the_host_with_the_age_of_infected_cells():
    """Nelson, Gilchrist, Coombs, Hyman and Perelson (2004)."""
    m = cepi.Model("cells by infection age")
    T, V = m.compartments(T=1e6, V=1e-3)
    (cells,) = m.densities(cells=0)
    s, d, k, c, death, drug = m.parameters(s=1e4, d=0.01, k=2.4e-8, c=23, death=0.7, drug=0)
    (production,) = m.parameters(production=where(age > 0.25, 3000 * (1 - exp(-2 * (age - 0.25))), 0))
    m.flow(None, T, s)
    m.flow(T, None, d * T)
    m.infection(T, cells, (1 - drug) * k * V * T)
    m.flow(cells, None, death * cells)
    m.flow(None, V, integral(production * cells))
    m.flow(V, None, c * V)

    def offspring(z):
        return 0.024 / (23 + z) * 3000 * math.exp(-0.25 * (0.7 + z)) * (1 / (0.7 + z) - 1 / (2.7 + z))

    growth = brentq(lambda z: offspring(z) - 1, 0, 5)
    assert cepi.r0(m) == pytest.approx(offspring(0))
    assert cepi.endemic(m)["V"] == pytest.approx(0.01 * (offspring(0) - 1) / 2.4e-8)
    assert cepi.stability(cepi.disease_free(m)).roots[0] == pytest.approx(growth)
    virus = cepi.simulate(m, [0, 6, 7, 1500])["V"]
    assert math.log(virus[2] / virus[1]) == pytest.approx(growth, rel=1e-5)
    assert virus[3] == pytest.approx(cepi.endemic(m)["V"], rel=1e-4)

    therapy = cepi.ControlProblem(
        m.replace(V=1e3), {"drug": cepi.Control(0, 0.9)}, minimize=V / 1e6 + drug**2, horizon=20, rtol=1e-2
    ).solve()
    assert therapy.value < therapy.best_constant_value < therapy.uncontrolled_value


def test_pulse_vaccination_against_measles():
    """Shulgin, Stone and Agur (1998): the infection dies out if the mean of the periodic S is below the threshold."""
    m = cepi.Model("pulse vaccination")
    S, I, R = m.compartments(S=0.05, I=1e-9, R=0.95)
    beta, gamma, mu, p = m.parameters(beta=1800, gamma=100, mu=0.02, p=0.52)
    m.flow(None, S, mu)
    m.infection(S, I, beta * S * I)
    m.flow(I, R, gamma * I)
    for X in (S, I, R):
        m.flow(X, None, mu * X)
    m.pulse(S, R, p * S, at=2.0 * np.arange(1, 21))

    after = 0.48 * math.expm1(0.04) / (math.exp(0.04) - 0.48)
    mean = 1 + (1 - after) * math.expm1(-0.04) / 0.04
    solution = cepi.simulate(m.replace(S=after, I=1e-30), [0, 38, 40])
    assert solution["S"][-1] == pytest.approx(after, rel=1e-6)
    assert math.log(solution["I"][2] / solution["I"][1]) == pytest.approx(2 * (1800 * mean - 100.02), abs=1e-4)
