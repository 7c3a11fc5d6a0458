"""Each type of equilibrium in the plane, and the travelling front of Fisher's equation."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

linear = cepi.Model()
u, v = linear.compartments(u=1, v=0)
a, b, c, d = linear.parameters(a=0, b=0, c=0, d=0)
linear.equation(u, a * u + b * v)
linear.equation(v, c * u + d * v)
front = cepi.Model("front, c = 1")
U, V = front.compartments(U=0.001, V=0)
front.equation(U, V)
front.equation(V, -U * (1 - U) + V)

types = {
    "saddle": (0, 1, 1, 0), "centre": (0, 1, -1, 0), "stable node": (-2, 1, 1, -2), "stable star": (-1, 0, 0, -1),
    "stable degenerate node": (-1, 1, 0, -1), "stable focus": (-0.3, 1, -1, -0.3), "non-isolated": (-1, 1, 1, -1),
}  # fmt: skip
figure, axes = plt.subplots(2, 4, figsize=(14, 7))
figure.subplots_adjust(0.06, 0.08, 0.98, 0.95, wspace=0.3, hspace=0.38)
for ax, (name, matrix) in zip(axes.flat, types.items(), strict=False):
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    for k in range(10):
        start = (0.2 + 0.1 * k if name == "centre" else 1.1) * np.exp(0.2j * np.pi * k)
        model = linear.replace(**dict(zip("abcd", matrix, strict=True)), u=start.real, v=start.imag)
        cepi.simulate(model, 7).plot_phase("u", "v", ax=ax, nullclines=k == 0).set_title(name)
axes[1, 3].set(xlim=(-0.6, 1.3), ylim=(-0.6, 0.6))
# The front is the orbit that enters the saddle (1, 0), so it is traced from there with time reversed.
backwards = cepi.Model()
U, V = backwards.compartments(U=0.999, V=0.000618)
backwards.equation(U, -V)
backwards.equation(V, U * (1 - U) - V)
orbit = cepi.simulate(backwards, 25)
axes[1, 3].plot(orbit["U"], orbit["V"], "k", label="the front")
cepi.simulate(front, 12.5).plot_phase("U", "V", ax=axes[1, 3])
figure.savefig("phase_portraits.png")
