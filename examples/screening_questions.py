"""How optimal screening changes with its cost, a budget, acceptance and relapse."""

import matplotlib.pyplot as plt

import cepi
from cepi import Control, ControlProblem, integral


def optimum(slope=0.5, delta=0.4, budget=None, epsilon=0.02):
    m = cepi.models.siqri(max_age=80, delta=delta, psi=lambda N: 1 / (1 + slope * N))
    v, i = m["v"], m["i"]
    gain = integral(v * m["psi"] * i - 0.2 * i - 0.002 * v - epsilon / 2 * v**2)
    controls = {"v": Control(0, 0.25, by_age=True, budget=budget)}
    return ControlProblem(m, controls, maximize=gain, horizon=60, method="euler", dt=0.5, da=1).solve()


figure, (maps, curves) = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
cases = {"quadratic cost": {}, "linear cost: bang-bang": {"epsilon": 0}, "a budget of 100": {"budget": 100}}
for ax, (title, change) in zip(maps, cases.items(), strict=True):
    optimum(**change).plot(ax=ax).set_title(title)

questions = [
    ("slope", [0, 0.5, 1, 2, 5], "c in the acceptance 1 / (1 + c N)"),
    ("delta", [0, 0.03, 0.1, 0.2, 0.4, 1], "relapse rate"),
    ("budget", [50, 100, 150, 200, 300], "budget"),
]
for ax, (name, values, label) in zip(curves, questions, strict=True):
    optima = [optimum(**{name: value}) for value in values]
    ax.plot(values, [best.value for best in optima], "o-", color="#0072B2", label="optimal")
    ax.plot(values, [best.best_constant_value for best in optima], "s--", color="#D55E00", label="best constant")
    ax.set(xlabel=label, ylabel="objective")
    ax.legend(frameon=False)
figure.savefig("screening_questions.png")
