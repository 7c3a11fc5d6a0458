"""SPITR: an epidemic that dies out, one that stays, and the protection or treatment that ends it."""

import matplotlib.pyplot as plt

import cepi

model = cepi.models.spitr()
figure, (top, bottom) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for ax, beta in zip(top, (0.04, 0.1), strict=True):
    case = model.replace(beta=beta)
    cepi.simulate(case, 100).plot(ax=ax)
    limit = cepi.endemic(case) or cepi.disease_free(case)
    ax.plot([100] * 5, [limit[name] for name in "SPITR"], "k<", label="equilibrium")
    ax.set_title(f"beta = {beta}: R0 = {cepi.r0(case):.3f}")
    ax.legend(ncols=2, fontsize="small")

for ax, name, rates in zip(bottom, ("alpha", "k"), ((0, 0.1, 0.2, 0.3), (0, 0.5, 1, 1.5)), strict=True):
    cepi.sweep(model, {name: rates}, 100).plot("I", ax=ax)
    ax.set_title(f"R0 = 1 at {name} = {cepi.threshold(model, name, (0, 2)):.4f}")
    labels = [f"{name} = {rate}: R0 = {cepi.r0(model.replace(**{name: rate})):.2f}" for rate in rates]
    ax.legend(labels, fontsize="small")
figure.savefig("protection_and_treatment.png")
