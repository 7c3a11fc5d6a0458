"""A leaky vaccine lets a disease persist with R0 below 1 (Arino, McCluskey and van den Driessche, 2003)."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

m = cepi.Model("leaky vaccine")
S, V, I, R = m.compartments(S=0.9, V=0, I=0.1, R=0)
beta, gamma, sigma, phi, theta, nu = m.parameters(beta=0.4, gamma=1 / 21, sigma=0.1, phi=0.05, theta=5e-4, nu=1 / 31)
m.infection(S, I, beta * S * I)
m.infection(V, I, sigma * beta * V * I)
m.flow(S, V, phi * S)
m.flow(V, S, theta * V)
m.flow(I, R, gamma * I)
m.flow(R, S, nu * R)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
variants = [m.replace(beta=value) for value in np.linspace(0.33, 0.48, 120)]
points = np.array([(cepi.r0(v), eq["I"], cepi.stability(eq).stable) for v in variants for eq in cepi.equilibria(v)])
for stable, label, colour in [(True, "stable", "#0072B2"), (False, "unstable", "#D55E00")]:
    left.plot(*points[points[:, 2] == stable, :2].T, ".", color=colour, label=label)
left.set(xlabel="R0", ylabel="I at equilibrium", title="every equilibrium")
left.legend(frameon=False)
cepi.r0_sensitivity(m).plot(right)

print("R0 =", cepi.r0_formula(m))
figure.savefig("backward_bifurcation.png", dpi=120)
