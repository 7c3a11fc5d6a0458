"""Mackey and Glass's cycle and chaos, beside Lotka and Volterra's closed orbits and Lorenz's attractor."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

figure, axes = plt.subplots(2, 4, figsize=(15, 7))
figure.subplots_adjust(0.06, 0.08, 0.98, 0.95, wspace=0.3, hspace=0.38)
blood = cepi.models.mackey_glass()
blood.define(**{"x(t - tau)": cepi.delay(blood["x"], blood["tau"])})
for (above, below), tau in zip(axes.T, (10, 25), strict=False):
    solution = cepi.simulate(blood.replace(tau=tau), np.linspace(0, 1000, 4001))
    solution.plot("x", ax=above).set_title(f"Mackey-Glass, tau = {tau}")
    solution.plot_phase("x(t - tau)", "x", ax=below)

predation = cepi.Model("Lotka-Volterra")
prey, predators = predation.compartments(prey=0.2, predators=15)
predation.equation(prey, prey - 0.05 * prey * predators)
predation.equation(predators, prey * predators - 0.1 * predators)
solution = cepi.simulate(predation, 80)
solution.plot(ax=axes[0, 2], log=True)
solution.plot_phase("prey", "predators", ax=axes[1, 2])

lorenz = cepi.Model("Lorenz")
x, y, z = lorenz.compartments(x=1, y=1, z=1)
for state, rate in ((x, 10 * (y - x)), (y, x * (28 - z) - y), (z, x * y - 8 / 3 * z)):
    lorenz.equation(state, rate)
solution = cepi.simulate(lorenz, np.linspace(0, 40, 8001))
solution.plot("x", ax=axes[0, 3])
solution.plot_phase("x", "z", ax=axes[1, 3])
figure.savefig("cycles_and_chaos.png")
