"""SQIR: the two functions of the analysis on paper, with the zeros that cepi finds from the flows alone."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

model = cepi.models.sqir()
state = cepi.endemic(model)
mu, beta, sigma, q, delta, alpha, L = map(model.values.get, ("mu", "beta", "sigma", "q", "delta", "alpha", "L"))
S, Q, I, excess, K = state["S"], state["Q"], state["I"], mu * (cepi.r0(model) - 1), mu + model.values["gamma"]
s, d = sigma * (q + beta), delta / (1 + alpha * I)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")

x = np.linspace(0, 6e-4, 200)
G = (beta * x - excess) * ((s * x + mu) * (1 + alpha * x) + delta) + mu * (1 - sigma) * q * x * (1 + alpha * x)
left.plot(x, G, [I], [0], "o")
left.set(xlabel="x", ylabel="G(x)", xticks=[0, 2e-4, 4e-4, 6e-4], title="G vanishes at the endemic I")

x = np.linspace(0.43, 0.47, 200)
z, a2 = 1j * np.sqrt(x), (q + (1 + sigma) * beta) * I + 2 * mu + d
a1 = beta * I * (s * I + d + sigma * K + (1 - sigma) * beta * S) + mu * (a2 - mu)
a0 = K * beta * I * (s * I + sigma * mu + d) + (1 - sigma) * mu * beta**2 * S * I
feedback = (1 - sigma) * beta * I * (q * S + alpha * d * Q / (1 + alpha * I)) * (z + mu) * np.expm1(-z * L) / (z * L)
k = x * (abs(z**3 + a2 * z**2 + a1 * z + a0) ** 2 - abs(feedback) ** 2)
right.plot(x, k, [point.frequency**2 for point in cepi.hopf_points(state, "T", (0, 6))], [0, 0], "o")
right.set(xlabel="x", ylabel="k(x)", title="k vanishes at the squared Hopf frequencies")
for ax in (left, right):
    ax.axhline(0, color="black", linewidth=0.8)
figure.savefig("quarantine_conditions.png")
