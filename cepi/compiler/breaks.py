"""Where an expression of one variable has kinks or jumps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cepi.compiler import graph
from cepi.compiler.derivatives import derivative
from cepi.compiler.evaluate import Tape
from cepi.compiler.graph import Node
from cepi.errors import ModelError

_SAMPLES = 4097
_MOST_BREAKS = 1_000_000
_FAR = 1e9  # Where the search stops on an unbounded axis.


class Breaks:
    """Finds the points at which the `where`s, floors and tables under some nodes switch.

    Only switches that depend on nothing but `variable` and the model's numbers are seen. One that is linear in the
    variable, between the breaks of its own parts, is found exactly. Any other is found by sampling and bisection.
    """

    def __init__(self, roots: Iterable[Node], variable: Node) -> None:
        self._kind = variable.value[0]
        # For each switch: its argument with that argument's slope, whether it is piecewise linear, and its levels.
        self._switches: list[tuple[Tape, bool, NDArray[np.float64] | None]] = []
        levels: NDArray[np.float64] | None
        for node in graph.ordered(roots):
            if node.depends | graph.NUMBERS != variable.depends | graph.NUMBERS:
                continue
            if node.op in ("lt", "le"):
                argument, levels = node.args[0] - node.args[1], np.zeros(1)
            elif node.op in ("floor", "table"):
                argument, levels = node.args[0], node.value[0].points if node.op == "table" else None
            else:
                continue
            linear = derivative(derivative(argument, variable), variable) is graph.ZERO
            self._switches.append((Tape([argument, derivative(argument, variable)]), linear, levels))

    def __bool__(self) -> bool:
        return bool(self._switches)

    def within(self, low: float, high: float, inputs: Mapping[str, Any]) -> NDArray[np.float64]:
        """The breaks strictly between `low` and `high`, ascending. `inputs` is as for a `Tape`: ``{"number": ...}``."""
        low, high = max(low, -_FAR), min(high, _FAR)
        found = np.empty(0)
        for tape, linear, levels in self._switches:  # Inner switches come first.

            def argument(at: NDArray, tape: Tape = tape) -> NDArray:
                return tape.stacked(at.shape, **inputs, **{self._kind: at})

            edges = np.concatenate([[low], found, [high]])
            new = _linear(argument, edges, levels) if linear else _sampled(argument, edges, levels)
            found = np.union1d(found, new[(new > low) & (new < high)])
            found = found[np.diff(found, prepend=-math.inf) > 4 * np.spacing(np.abs(found))]
        return found


def _crossed(a: NDArray, b: NDArray, levels: NDArray | None) -> tuple[NDArray, NDArray]:
    """Each level between a[k] and b[k], with its k. Without `levels` they are the whole numbers."""
    valid = ~(np.isnan(a) | np.isnan(b)) & (a != b)
    low, high = np.where(valid, np.minimum(a, b), 0), np.where(valid, np.maximum(a, b), 0)
    if levels is None:
        first, last = np.ceil(low), np.floor(high) + 1
    else:
        first, last = np.searchsorted(levels, low, "left"), np.searchsorted(levels, high, "right")
    counts = np.where(valid, last - first, 0)
    if counts.sum() > _MOST_BREAKS:
        raise ModelError(
            f"a rate switches more than {_MOST_BREAKS:,} times. Shorten the run, give a max_age or a finite stop, "
            "or write the rate as a smooth function."
        )
    counts = counts.astype(int)
    owner = np.repeat(np.arange(len(a)), counts)
    rank = first[owner] + np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    return (rank if levels is None else levels[rank]), owner


def _linear(argument: Any, edges: NDArray, levels: NDArray | None) -> NDArray:
    left, right = edges[:-1], edges[1:]
    # A round point near the origin loses the fewest digits.
    margin = np.minimum((right - left) / 2, 1.0)
    inside = np.where((left < 0) & (right > 0), 0.0, np.where(left >= 0, left + margin, right - margin))
    value, slope = argument(inside)
    level, owner = _crossed(value + slope * (left - inside), value + slope * (right - inside), levels)
    return (level - (value - slope * inside)[owner]) / slope[owner]


def _sampled(argument: Any, edges: NDArray, levels: NDArray | None) -> NDArray:
    low, high = edges[0], edges[-1]
    spread = np.geomspace(1e-12, 1, _SAMPLES) * (high - low)
    grid = np.concatenate([np.linspace(low, high, 4 * _SAMPLES), low + spread, high - spread, edges])
    grid = np.unique(np.clip(grid, low, high))
    # A narrow window opens around an extreme of the argument, so the extremes are sampled too.
    slope = argument(grid)[1]
    turns = np.flatnonzero(slope[:-1] * slope[1:] < 0)
    grid = np.union1d(grid, _bisect(lambda at: argument(at)[1], grid[turns], grid[turns + 1]))
    value = argument(grid)[0]
    level, owner = _crossed(value[:-1], value[1:], levels)
    return _bisect(lambda at: argument(at)[0] - level, grid[owner], grid[owner + 1])


def _bisect(function: Any, left: NDArray, right: NDArray) -> NDArray:
    side = np.sign(function(left))
    right = np.where(side == 0, left, right)
    for _ in range(60 if left.size else 0):
        middle = (left + right) / 2
        same = np.sign(function(middle)) == side
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
