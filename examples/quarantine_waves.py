"""SQIR: quarantine on late reports turns damped waves into lasting ones."""

import matplotlib.pyplot as plt

import cepi

figure, axes = plt.subplots(3, 2, sharex=True, sharey="row", figsize=(9, 6), layout="constrained")
for column, T in zip(axes.T, (0.5, 4), strict=True):
    model = cepi.models.sqir(T=T)
    solution, endemic = cepi.simulate(model, 100), cepi.endemic(model)
    for ax, name in zip(column, "SQI", strict=True):
        ax.plot(solution.t, solution[name])
        ax.axhline(endemic[name], color="black", linestyle=":", linewidth=1)
        ax.set_ylabel(name)
    verdict = "stable" if cepi.stability(endemic).stable else "unstable"
    column[0].set_title(f"T = {T}: the endemic state (dotted) is {verdict}")
    column[-1].set_xlabel("years")
figure.savefig("quarantine_waves.png")
