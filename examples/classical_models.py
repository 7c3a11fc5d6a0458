"""SIR with births, with and without vaccination, and the basic models with their phase planes."""

import matplotlib.pyplot as plt

import cepi
from cepi import models

figure, (births, series, planes) = plt.subplots(3, 4, figsize=(14, 9.5))
figure.subplots_adjust(0.06, 0.08, 0.98, 0.95, wspace=0.3, hspace=0.38)

for ax, beta in zip(births, (1.98, 2.5, 3.5), strict=False):
    cepi.simulate(models.sir(beta=beta), 20).plot(ax=ax).set_title(rf"SIR with births, $\beta$ = {beta}")
cepi.simulate(models.sirv(p=0.7), 20).plot(ax=births[3]).set_title("70% vaccinated at birth")

outbreak = models.sir(beta=0.5, gamma=0.2, mu=0, S=0.99, I=0.01)
for above, below, model in zip(series, planes, (models.sis(), outbreak, models.sirs(), models.seir()), strict=True):
    solution = cepi.simulate(model, 150)
    solution.plot(ax=above)
    solution.plot_phase("S", "I", ax=below)  # SEIR has no nullclines in this plane, so none are drawn.
figure.savefig("classical_models.png")
