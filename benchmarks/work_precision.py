"""Draw error against time for cepi and its peers, as docs/work_precision.png. Run it from the top of the checkout."""

import functools
import sys
import timeit
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import jitcdde_peers
import test_age as age
import test_delay as delay
import test_distributed as distributed

import cepi

TOLERANCES = 10.0 ** -np.arange(3, 10)
glass, compiled_glass = cepi.models.mackey_glass(tau=10, x=0.5), jitcdde_peers.mackey_glass()
sqir, compiled_sqir = cepi.models.sqir(**distributed.SQIR_START), jitcdde_peers.sqir_with_a_state()


def states(model, times, names, rtol):
    solution = cepi.simulate(model, times, rtol=rtol)
    return np.array([solution[name] for name in names])


def upwind(cells):
    return age.upwind_siqri(cells, 200 / cells, 2 * cells, 100 / cells, cells // 5).T


PANELS = {
    "Mackey-Glass, one lag": (
        lambda x: np.abs(x - delay.truth()).max(),
        {
            "cepi": (lambda rtol: states(glass, delay.TIMES, "x", rtol), TOLERANCES),
            "numba, by hand": (delay.rk4, [1, 2, 4, 8]),
            "jitcdde": (lambda rtol: jitcdde_peers.solve(compiled_glass, [0.5], delay.TIMES, rtol).T, TOLERANCES / 30),
        },
    ),
    "SQIR, a distributed delay": (
        distributed.error,
        {
            "cepi": (lambda rtol: states(sqir, distributed.TIMES, "SQI", rtol), TOLERANCES[:5]),
            "numba, by hand": (lambda every: distributed.rk4_sweep(distributed.DELAY, every)[:, 0], [1, 2, 4, 8]),
            "jitcdde": (
                lambda rtol: jitcdde_peers.solve(*compiled_sqir, distributed.TIMES, rtol).T,
                TOLERANCES[3:] / 30,
            ),
        },
    ),
    "SIQRI, infection age": (
        lambda found: np.abs(found.T[[5, 10]] / age.TRUTH - 1).max(),
        {
            "cepi": (lambda rtol: states(age.MODEL, age.TIMES, "SIQR", rtol), TOLERANCES[:5]),
            "numba, by hand": (upwind, [500, 1000, 2000, 4000]),
        },
    ),
}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, (title, (error, contenders)) in zip(axes, PANELS.items(), strict=True):
    for (name, (run, settings)), colour in zip(contenders.items(), ("#0072B2", "#D55E00", "#009E73"), strict=False):
        errors = [error(run(setting)) for setting in settings]
        calls = [functools.partial(run, setting) for setting in settings]
        times = np.min([[min(timeit.repeat(call, number=1, repeat=2)) for call in calls] for _ in range(10)], axis=0)
        ax.loglog(1000 * times, errors, "o-", color=colour, label=name)
    ax.set(title=title, xlabel="time of a warm call, ms", ylabel="error")
figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=3, frameon=False)
figure.savefig("docs/work_precision.png", dpi=90)
