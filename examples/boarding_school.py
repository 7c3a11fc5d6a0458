"""Influenza in a boarding school: SIR against a model whose infectious period is not exponential.

The counts are the boys in bed, of 763, from "Influenza in a boarding school", British Medical Journal, 4 March 1978.
"""

import matplotlib.pyplot as plt

import cepi

data = {"day": range(1, 15), "in bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}

sir = cepi.Model("exponential period")
S, I = sir.compartments(S=762, I=1)
beta, period = sir.parameters(beta=1.5, period=2)
sir.infection(S, I, beta * S * I / 763)
sir.flow(I, None, I / period)

# Four stages in a row give a gamma-distributed period with the same mean and half the deviation.
staged = cepi.Model("gamma period, shape 4")
S, *stages = staged.compartments(S=762, I1=1, I2=0, I3=0, I4=0)
beta, period = staged.parameters(beta=1.5, period=2)
(I,) = staged.define(I=sum(stages))
staged.infection(S, stages[0], beta * S * I / 763)
for stage, following in zip(stages, [*stages[1:], None], strict=True):
    staged.flow(stage, following, 4 * stage / period)

bounds = {"beta": (0.1, 5), "period": (0.5, 10)}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for model, ax in zip((sir, staged), axes, strict=True):
    result = cepi.fit(model, data, observe={"in bed": "I"}, estimate=bounds, noise="negative_binomial")
    low, high = result.interval("R0")
    title = f"{model.name}\nAIC {result.aic:.1f}, $R_0$ = {result['R0']:.2f} ({low:.2f} to {high:.2f})"
    result.plot(ax=ax).set(title=title, xlabel="day", ylim=(0, 600))
figure.savefig("boarding_school.png")
