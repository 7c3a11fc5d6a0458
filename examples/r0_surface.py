"""How much treatment and protection does it take to end an epidemic? R0 of SPITR over both."""

import matplotlib.pyplot as plt
import numpy as np

import cepi

model = cepi.models.spitr(Lambda=15, mu=0.8, beta=0.3, tau=3, a=1 / 6)
figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")

surface = cepi.scan(cepi.r0, model, {"k": np.linspace(0, 5, 26), "alpha": np.linspace(0, 4, 21)})
surface.plot(ax=left, level=1)
left.set(title="Basic reproduction number", xlabel="treatment rate k", ylabel="protection rate alpha")

# The epidemics along one line of that plane: protection ends them where the line crosses R0 = 1.
alphas = np.linspace(0, 3, 13)
left.plot(np.full_like(alphas, 0.5), alphas, ".", color="white")
runs = cepi.sweep(model.replace(k=0.5), {"alpha": alphas}, 12, keep="I")
runs.plot("I", ax=right)
right.set(title="Infectious, with k = 0.5")

figure.savefig("r0_surface.png", dpi=130)
