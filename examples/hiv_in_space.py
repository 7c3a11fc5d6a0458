"""HIV in a moving population: space-time maps above and below the threshold."""

import matplotlib.pyplot as plt

import cepi

figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
for lam, row in zip((0.2, 0.05), axes, strict=True):
    model = cepi.models.hiv_diffusion(lam=lam)
    solution = cepi.simulate(model, 25, cells=128)
    for name, ax in zip("SI", row, strict=True):
        solution.plot(name, ax=ax).set_title(f"{name}, with $R_0$ = {cepi.r0(model):.2f}")
figure.savefig("hiv_in_space.png")
