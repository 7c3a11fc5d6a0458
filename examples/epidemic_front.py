"""An outbreak travels as a front, at the speed 2 sqrt(d2 (a S - lam)), and a river without hosts holds it up."""

import matplotlib.pyplot as plt
import numpy as np

import cepi
from cepi import exp, where, x, y

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")

line = cepi.simulate(cepi.models.diffusive_sir(domain=[(0, 30)], I=0.1 * exp(-(x**2))), np.linspace(0, 80, 201))
line.plot("I", ax=left)
left.plot(2 * np.sqrt(0.05 * (1 - 0.4)) * line.t, line.t, "w--", label="the limiting speed")
left.legend(loc="lower right")
for name, colour in zip("SIR", ("#0072B2", "#D55E00", "#009E73"), strict=True):
    middle.plot(line.x, line[name][120], color=colour, label=name)
middle.set(xlabel="x", ylabel="density", title=f"The front at t = {line.t[120]:g}")
middle.legend(frameon=False)

river = (abs(x - 5) < 0.8) & (y < 6)
land = cepi.models.diffusive_sir(
    domain=[(0, 12), (0, 8)], S=where(river, 0, 1), I=0.1 * exp(-4 * ((x - 2) ** 2 + (y - 2) ** 2)), d1=0, d3=0
)
cepi.simulate(land, [0, 26], rtol=1e-4).plot("I", ax=right)
figure.savefig("epidemic_front.png")
