"""SPITR: R0 over the rates of treatment and of protection, with the line on which it is 1."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

model = cepi.models.spitr(Lambda=15, mu=0.8, beta=0.3, tau=3, a=1 / 6)
k, alpha = np.linspace(0, 5, 16), np.linspace(0, 4, 16)
r0 = np.array([[cepi.r0(model.replace(k=rate, alpha=protection)) for rate in k] for protection in alpha])

figure = plt.figure(figsize=(7, 5.5), layout="constrained")
ax = figure.add_subplot(projection="3d", computed_zorder=False)
ax.plot_surface(*np.meshgrid(k, alpha), r0, cmap="viridis")
ax.contour(k, alpha, r0, levels=[1], colors="#D55E00", linewidths=2)
ax.set(xlabel="treatment k", ylabel="protection alpha", zlabel="R0", title="The epidemic ends beyond the line R0 = 1")
ax.view_init(25, 40)
figure.savefig("protection_threshold.png")
