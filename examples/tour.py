"""Three published models simulated, analysed and optimally controlled."""

import time

import matplotlib.pyplot as plt
import numpy as np

import cepi
from cepi import Control, ControlProblem, integral

figure, axes = plt.subplots(3, 3, figsize=(14, 11), layout="constrained")
for ax in axes.flat:
    ax.set_prop_cycle(color=["#0072B2", "#D55E00", "#009E73"])


def timed(label, compute, *arguments):
    started = time.perf_counter()
    result = compute(*arguments)
    print(f"  {label}: {1000 * (time.perf_counter() - started):.1f} ms")
    return result


print("SPITR: protection and treatment, with a lag and a distributed delay. First calls include compiling.")
for ax, beta in zip(axes[0], (0.04, 0.1), strict=False):
    model = cepi.models.spitr(beta=beta)
    state = cepi.endemic(model) or cepi.disease_free(model)
    timed("simulate", cepi.simulate, model, 100).plot(ax=ax)
    ax.axhline(state["I"], color="grey", linestyle=":")
    ax.set_ylim(0, 18)
    ax.legend(ncols=5, loc="upper center", frameon=False, columnspacing=0.8, handlelength=1.2)
    ax.set_title(f"SPITR, R0 = {cepi.r0(model):.3f}")
    print(f"  beta = {beta}: R0 = {cepi.r0(model):.6f}, and it settles at S = {state['S']:.6f}, I = {state['I']:.6f}")
critical = cepi.threshold(model, "alpha", (0, 1))
print(f"  protection at the rate alpha = {critical:.6f} ends the epidemic")
rates = np.linspace(0, 0.25, 26)
axes[0, 2].plot(rates, [cepi.r0(model.replace(alpha=alpha)) for alpha in rates])
axes[0, 2].plot(critical, 1, "ko")
axes[0, 2].set(title="SPITR, the threshold", xlabel="rate of protection, alpha", ylabel="R0")

print("SQIR: quarantine that follows old reports.")
for ax, T, waves in zip(axes[1], (0.5, 4), ("damped", "lasting"), strict=False):
    model = cepi.models.sqir(T=T)
    state = cepi.endemic(model)
    result = timed("stability", cepi.stability, state)
    timed("simulate", cepi.simulate, model, 200).plot("I", ax=ax)
    ax.set_title(f"SQIR, T = {T}: {waves} waves")
    axes[1, 2].plot(result.roots.real, result.roots.imag, "o" if result.stable else "x", label=f"T = {T}")
    print(f"  T = {T}: R0 = {cepi.r0(model):.3f}, I* = {state['I']:.6e}, stable: {result.stable}")
    print("  rightmost roots:", ", ".join(f"{root:.6f}" for root in result.roots[:4]))
axes[1, 2].axvline(0, color="grey", linewidth=0.8)
axes[1, 2].set(title="SQIR, rightmost roots", xlabel="real part", ylabel="imaginary part")
axes[1, 2].set(xlim=(-0.04, 0.01), ylim=(-1, 1))
axes[1, 2].legend(frameon=False)

print("SIQRI: whom to screen, and when.")
model = cepi.models.siqri()
print(f"  R0 = {cepi.r0(model):.6f}, and it settles at S = {cepi.endemic(model)['S']:.6f}")
model = cepi.models.siqri(max_age=80)
v, i = model["v"], model["i"]
gain = integral(v * model["psi"] * i - 0.2 * i - 0.002 * v - 0.01 * v**2)
screening = {"v": Control(0, 0.25, by_age=True)}
problem = ControlProblem(model, screening, maximize=gain, horizon=60, method="euler", dt=0.5, da=1)
best = timed("optimise", problem.solve)
best.plot(ax=axes[2, 0]).set_title("SIQRI, optimal screening")
best.solution.plot("i", ax=axes[2, 1], log=True).set_title("SIQRI, the infected under it")
for label, control in (("no screening", 0), ("best constant", best.best_constant["v"]), ("optimal", best["v"])):
    solution, value = problem.simulate({"v": control}), problem.value({"v": control})
    axes[2, 2].plot(solution.t, solution["I"], label=f"{label}: {value:.3f}")
    print(f"  {label}: objective {value:.10f}")
axes[2, 2].set(title="SIQRI, prevalence and objective", xlabel="time", ylabel="I")
axes[2, 2].legend(frameon=False)

figure.savefig("tour.png", dpi=80)
print("Saved tour.png")
