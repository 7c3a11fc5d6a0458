"""Solutions against time and age."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cepi.errors import ModelError
from cepi.plot import style
from cepi.solve.solution import Solution


def plot_solution(solution: Solution, names: Sequence[str], ax: Any, log: bool) -> Any:
    if solution.x is not None:
        from cepi.plot.fields import plot_fields

        return plot_fields(solution, names, ax, log)
    by_age = [name for name in names if solution[name].ndim == 2]
    if by_age and len(names) > 1:
        raise ModelError(f"{by_age[0]} depends on age and fills the whole plot. Draw it by itself.")
    ax = style.axis(ax)
    ax.set_title(style.text(solution.model.name))
    if by_age:
        style.heat_map(ax, solution.t, solution.age, solution[by_age[0]], ("time", "age", by_age[0]), log)
        return ax
    chosen = names or [name for name in solution if name in solution.model.values]
    for name in chosen:
        values, label = solution[name], str(name)
        if values.ndim == 2:
            assert solution.age is not None
            values, label = values.sum(axis=1) * (solution.age[-1] - solution.age[-2]), f"{name} (all ages)"
        ax.plot(solution.t, values, label=style.text(label), **style.line_style(len(ax.lines)))
    ax.set(
        xlabel="time", ylabel=style.text(chosen[0]) if len(chosen) == 1 else "size", yscale="log" if log else "linear"
    )
    ax.legend(frameon=False)
    return ax
