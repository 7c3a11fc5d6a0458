"""The three SIQRI cases of Sari, Touaoula and Ainseba: relapse can keep alive an infection that screening would end."""

import matplotlib.pyplot as plt

import cepi
from cepi import age, exp, where


def bump(height, onset):
    return where(age > onset, height * (age - onset) ** 2 * exp(-0.1 * (age - onset)), 0)


cases = [
    (cepi.models.siqri(), [0, 0.4]),
    (cepi.models.siqri(v=0.2, phi=bump(0.004, 10)), [0, 0.1, 0.5]),
    (cepi.models.siqri(A=0.015, mu=0.01, beta=bump(0.009, 5)), [0, 0.1, 0.5]),
]
figure, axes = plt.subplots(3, 4, figsize=(15, 9), layout="constrained")
for number, ((model, relapse_rates), (sizes, infected, quarantined, incidence)) in enumerate(
    zip(cases, axes, strict=True)
):
    for delta, colour in zip(relapse_rates, ["#0072B2", "#D55E00", "#009E73"], strict=False):
        solution = cepi.simulate(model.replace(delta=delta), range(0, 501, 2), da=2)
        incidence.plot(solution.t, solution["B"], color=colour, label=f"delta = {delta}")
    incidence.set(xlabel="time", ylabel="incidence B")
    incidence.legend(frameon=False)
    solution.plot("S", "R", ax=sizes).set_title(f"case {number + 1}, delta = {delta}")
    solution.plot("i", ax=infected).set(title="infected", ylim=(0, 100))
    solution.plot("q", ax=quarantined).set(title="in quarantine", ylim=(0, 100))
figure.savefig("relapse_and_quarantine.png", dpi=80)
