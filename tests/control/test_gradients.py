import math

import numpy as np
import pytest
from control_problems import campaign, one_state, screening

import cepi
from cepi import Control, ControlProblem, age, delay, exp, integral, lag, t, where
from cepi.control import objective


def wave(problem, horizon, max_age):
    return 0.25 * np.sin(2 * np.pi * problem.t / horizon)[:, None] * np.cos(np.pi * problem.age / max_age)


@pytest.mark.parametrize(
    ("values", "grid", "expected"),
    [  # The value; the gradient's first entry, sum and norm; the final N.
        (
            {"max_age": 3, "beta": 0.3, "phi": 0.2},
            {"horizon": 2, "dt": 0.25, "da": 0.5},
            (
                -0.007727371089208433,
                5.067079247300726e-4,
                0.01024133969247067,
                0.0017388197527372369,
                0.8930326271110034,
            ),
        ),
        (
            {"max_age": 80},
            {"horizon": 60},
            (-2.690112735267677, 0.009940783028448329, 1.8384381135271626, 0.3555391456026115, 0.6476123475056973),
        ),
        (
            {"max_age": 15},
            {"horizon": 40, "dt": 0.25, "da": 0.5},
            (-0.31866095891639756, 1.4753833362794928e-3, -0.8247411944744127, 0.02513070578190354, 0.6505687400784604),
        ),
    ],
)
def test_the_screening_gradient_by_its_hand_derived_adjoint(simd, values, grid, expected):
    problem = screening(cepi.models.siqri(**values), **grid)
    control = {"v": 0.1 + 0.2 * wave(problem, grid["horizon"], values["max_age"])}
    value, gradient = problem.value_and_gradient(control)
    found = (
        value,
        gradient["v"][0, 0],
        gradient["v"].sum(),
        np.linalg.norm(gradient["v"]),
        problem.simulate(control)["N"][-1],
    )
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-14)


def test_the_campaign_gradient_by_its_hand_derived_adjoint():
    problem = campaign(method="euler", dt=0.5, da=1)
    value, gradient = problem.value_and_gradient({"v": 0.12 + 0.06 * np.sin(2 * np.pi * problem.t / 60)})
    expected = [10.826484365381804, -0.7309147335629009, -0.6077222744511136, 0.13794867919643133]
    assert [value, *gradient["v"][[0, 60, 119]]] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("method", "order", "share"), [("euler", 1, 0.5), ("midpoint", 2, 1)])
def test_the_value_and_the_gradient_converge_to_the_continuous_ones(method, order, share):
    found = []
    for da in np.array([0.25, 0.125, 0.0625]) / order:
        problem = screening(method=method, dt=share * da, da=da)
        direction = wave(problem, 60, 80)
        value, gradient = problem.value_and_gradient({"v": 0.1 + 0.2 * direction})
        found.append([value, (gradient["v"] * direction).sum()])
    changes = np.diff(found, axis=0)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(order, abs=0.1)
    if method == "midpoint":
        assert found[-1] + changes[1] / 3 == pytest.approx([-2.612321, -0.38683], abs=2e-6)


def random_problem(seed, method, **changes):
    """Two densities and two compartments, with a random choice of delays, switches and pulses."""
    random = np.random.default_rng(seed)
    m = cepi.Model(max_age=[3.0, 2.93, 4.1][seed % 3])
    a, k, tau, width, start = m.parameters(a=0.7, k=0.4, tau=0.437, width=1.32, start=1.23)
    u, v, w = m.parameters(u=0.2, v=0.1, w=0.3)
    S, R = m.compartments(S=0.9, R=0.1 + a * exp(t) / 10)
    i, q = m.densities(i=a * exp(-age), q=0.1)
    ways = [
        tau, tau / 20, cepi.Uniform(tau, tau + width), cepi.Exponential(width), cepi.Gamma(2.5, tau),
        cepi.Distribution(a * cepi.sin(lag) ** 2, 0, 3 * width), 0,
    ]  # fmt: skip

    def late(signal):
        return delay(signal, ways[random.integers(len(ways))])

    force = integral(where(age > tau, cepi.sqrt(age - tau + 0.1), 0) * i * (1 - v))
    m.infection(S, i, (1 - late(u)) * S * late(force) / (1 + a * late(R**2)))
    m.flow(i, q, v * i / (1 + integral(i * q)) + k * late(S) * i**2)
    m.flow(q, R, w * exp(-k * age) * q * cepi.tanh(1 + t * age))
    m.flow(R, S, k * R * where(t > start, 1, 0.3) * delay(S, tau * (1 + cepi.sin(R + u)) if seed % 2 else tau))
    m.equation(R, 0.2 * delay(cepi.derivative(S), tau))
    if seed % 3 == 0:
        m.pulse(i, R, a * u * i, at=[1, 3])
    controls = {"u": Control(0, 1), "v": Control(0, 1, by_age=True), "w": Control(0, 1, by_age=bool(seed % 2))}
    cost = integral(i * (1 + v**2)) + late(u * R) + integral(w * q) ** 2
    steps = {"dt": 0.05, "da": 0.1 if method == "euler" else 0.05}
    final = S * integral(age * q**2) + late(S)
    return ControlProblem(
        m.replace(**changes), controls, minimize=cost, terminal=final, horizon=3, method=method, **steps
    )


@pytest.mark.parametrize("method", ["euler", "midpoint"])
@pytest.mark.parametrize("seed", range(3))
def test_gradients_of_random_models_equal_finite_differences(seed, method, monkeypatch):
    problem, random = random_problem(seed, method), np.random.default_rng(seed)
    shapes = {name: (60, len(problem.age))[: 1 + each.by_age] for name, each in problem.controls.items()}
    controls = {name: random.uniform(0.1, 0.5, shape) for name, shape in shapes.items()}
    value, gradient = problem.value_and_gradient(controls)
    for name, shape in shapes.items():
        direction = 1e-6 * random.normal(size=shape)
        up, down = (problem.value(controls | {name: controls[name] + sign * direction}) for sign in (1, -1))
        assert (gradient[name] * direction).sum() == pytest.approx((up - down) / 2, rel=1e-6, abs=1e-14 * value)

    monkeypatch.setattr(objective, "_MOST_KEPT", 0)
    problem._objective._spare.clear()
    checkpointed = problem.value_and_gradient(controls)[1]
    assert all(checkpointed[name] == pytest.approx(gradient[name], rel=1e-12) for name in shapes)


@pytest.mark.parametrize("seed", [3, 4])
def test_gradients_by_numbers_equal_finite_differences(seed):
    problem, controls = random_problem(seed, "euler"), {"u": 0.3, "v": 0.2, "w": 0.4}
    for name, slope in problem.parameter_gradient(["a", "k", "tau", "width", "S", "q"], controls).items():
        number = problem.model.values[name]
        up, down = (random_problem(seed, "euler", **{name: number + h}).value(controls) for h in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-8)


def test_a_long_convolution_of_a_control():
    weight = cepi.Distribution(cepi.sin(lag) ** 2, 0.1, 4)
    problem = one_state(
        lambda x, u: delay(u, weight), lambda x, u: 0, Control(0, 1), 5, terminal=lambda x: x, dt=1e-3, method="euler"
    )
    weights = np.sin(np.arange(5000) * 1e-3) ** 2 * (np.arange(5000) >= 100) * (np.arange(5000) < 4000)
    gradient = problem.value_and_gradient({"u": 0.5})[1]["u"]
    np.testing.assert_allclose(gradient, 1e-6 * np.cumsum(weights)[::-1], rtol=1e-10)


@pytest.mark.parametrize(("history", "exact"), [(None, -0.5), ({"y": 0}, 1)])
def test_the_derivative_by_a_lag(history, exact):
    m = cepi.Model()
    (y,), (tau,) = m.compartments(y=1), m.parameters(tau=1)
    m.equation(y, -delay(y, tau))
    problem = ControlProblem(m, {}, minimize=0, terminal=y, horizon=1.5, history=history)
    assert problem.parameter_gradient("tau")["tau"] == pytest.approx(exact, rel=1e-6)


def test_derivatives_by_a_rate_an_initial_value_and_the_time_of_a_switch():
    m = cepi.Model()
    (y,), (k, start) = m.compartments(y=2), m.parameters(k=0.7, start=math.sqrt(0.5))
    m.flow(y, None, where(t > start, k, 0) * y)
    final = 2 * math.exp(-0.7 * (3 - math.sqrt(0.5)))
    found = ControlProblem(m, {}, minimize=0, terminal=y, horizon=3).parameter_gradient(["k", "y", "start"])
    assert found == pytest.approx({"k": (math.sqrt(0.5) - 3) * final, "y": final / 2, "start": 0.7 * final}, rel=2e-6)


@pytest.mark.parametrize("max_age", [math.inf, 19.7])
def test_the_midpoint_scheme_has_second_order_on_an_exact_density(max_age):
    m = cepi.Model(max_age=max_age)
    (u,) = m.densities(u=exp(-age) / 2)
    m.flow(None, u, integral(u))
    m.flow(u, None, integral(u) * u)
    total = 1 / (1 + math.exp(-2))  # u = exp(-age) / (1 + exp(-t))
    exact = math.log((1 + math.exp(2)) / 2) + total * math.exp(-math.e / 2)
    goal = {"minimize": integral(u), "terminal": integral(where(age > math.e / 2, u, 0)), "horizon": 2}
    errors = [ControlProblem(m, {}, method="midpoint", dt=dt, **goal).value() - exact for dt in (0.04, 0.0025)]
    assert math.log(abs(errors[0] / errors[1]), 16) == pytest.approx(2, abs=0.3)
