"""What a lag does: kinks that smooth out, oscillation, and cycles born at a Hopf point."""

import matplotlib.pyplot as plt
import numpy as np

import cepi
from cepi import delay, t, where

linear = cepi.Model("x' = -x(t - tau)")
(x,) = linear.compartments(x=1)
(tau,) = linear.parameters(tau=1)
linear.equation(x, -delay(x, tau))
linear.define(**{"x'": -delay(x, tau), "x''": where(t > tau, delay(x, 2 * tau), 0)})
cubic = cepi.Model()
(y,) = cubic.compartments(y=0.1)
(gamma,) = cubic.parameters(gamma=2)
cubic.equation(y, delay(y, 1) * (-gamma + y**2 + delay(y, 1) ** 2))
hutchinson = cepi.models.hutchinson()

figure, axes = plt.subplots(2, 3, figsize=(14, 7))
figure.subplots_adjust(0.06, 0.08, 0.98, 0.95, wspace=0.3, hspace=0.38)
cepi.simulate(linear, 3).plot("x", "x'", "x''", ax=axes[0, 0]).set(title="Jumps in the derivatives", ylabel="value")
for ax, title, model, state, name, values, end in [
    (axes[0, 1], linear.name, linear, "x", "tau", (0.25, 0.6, 1, 2), 15),
    (axes[0, 2], "A cubic Hopf bifurcation", cubic, "y", "gamma", (1, np.pi / 2, 2), 40),
    (axes[1, 0], "Logistic (tau = 0) and Hutchinson", hutchinson, "x", "tau", (0, 0.5, 2), 30),
    (axes[1, 1], "Hutchinson from 4", hutchinson.replace(x=4), "x", "tau", (3, 4), 150),
]:
    for value in values:
        cepi.simulate(model.replace(**{name: value}), end).plot(state, ax=ax)
    ax.set_title(title)
    ax.margins(y=0.2)
    ax.legend([f"{name} = {value:.3g}" for value in values], loc="upper left", ncols=4, fontsize=8, columnspacing=0.8)
cepi.simulate(cepi.models.nicholson(), 300).plot(ax=axes[1, 2])
figure.savefig("delay_and_stability.png")
