"""Why HIV with diffusion settles: its Lyapunov functional falls, and every place spirals to one state."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

model = cepi.models.hiv_diffusion()
solution, endemic = cepi.simulate(model, 50, cells=128, rtol=1e-8), cepi.endemic(model)
lam, alpha, c, b = (model.values[name] for name in ("lam", "alpha", "c", "b"))


def h(z):
    return z - 1 - np.log(z)


potential = c * (1 + b * endemic["I"]) / b**2 * h((1 + b * solution["T"]) / (1 + b * endemic["T"]))
density = lam / alpha * potential + endemic["I"] * h(solution["I"] / endemic["I"])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogy(solution.t, density.sum(axis=1) * (solution.x[1] - solution.x[0]))
left.set(xlabel="time", ylabel="V", title="The Lyapunov functional")
right.set_prop_cycle(color=plt.cm.viridis(np.linspace(0, 0.9, 5)))
for cell in (0, 32, 64, 96, 127):
    right.plot(solution["S"][:, cell], solution["I"][:, cell], label=f"x = {solution.x[cell]:.1f}")
right.plot(endemic["S"], endemic["I"], "ko", label="endemic state")
right.set(xlabel="S", ylabel="I", title="The phase plane at five places")
right.legend(frameon=False)
figure.savefig("hiv_lyapunov.png")
