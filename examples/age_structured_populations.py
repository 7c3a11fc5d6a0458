"""Five populations with one fertility by age: unchecked, and held back by four kinds of crowding."""

import matplotlib.pyplot as plt

import cepi
from cepi import models

populations = {
    "no crowding": models.lotka_mckendrick(),
    "by the total": models.gurtin_maccamy(),
    "by the past total": models.di_blasio(),
    "among eggs": models.recruitment(),
    "within a cohort, with seasons": models.sinestrari(amplitude=0.5),
}
colours = ["#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7"]

figure, (totals, cohorts) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for (label, model), colour in zip(populations.items(), colours, strict=True):
    solution = cepi.simulate(model, 150)
    totals.plot(solution.t, solution["P"], color=colour, label=label)
totals.set(xlabel="time", ylabel="population", yscale="log")
totals.legend(frameon=False)
solution.plot("u", ax=cohorts).set(title="seasonal births travel along the characteristics", ylim=(0, 150))
figure.savefig("age_structured_populations.png")
