"""The times that a model itself asks the steps to end on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cepi.compiler import graph
from cepi.compiler.breaks import Breaks
from cepi.compiler.derivatives import derivative
from cepi.compiler.evaluate import Tape
from cepi.compiler.form import Convolved, NormalForm
from cepi.compiler.graph import NUMBERS, TIME, ZERO, Node
from cepi.errors import ModelError
from cepi.solve.adaptive.system import system
from cepi.solve.limits import require_steps
from cepi.solve.past import in_the_past

BREAK, LANDMARK = -1, -2  # The actions that are not pulses, as in adaptive_breaks.pxi.
LONGEST_PHASE = 1.5  # Radians of a periodic rate in one step.
_STEPS_IN_A_PART = 4000
_MOST_BREAKS = 2_000_000


class Stops(NamedTuple):
    times: NDArray[np.float64]  # Ascending. Those before the start are breaks of the history.
    actions: NDArray[np.intp]
    longest_step: float


class Schedule:
    """Pulses, the breaks of the rates and the history, and the landmarks of smooth rates that could be stepped over."""

    def __init__(self, form: NormalForm) -> None:
        parts = form.derived(system)
        lags = {index: lag for index, lag in parts.lags.items() if index in parts.stepping}
        roots = [node for node in (*parts.rates, *lags.values()) if node.depends & TIME]
        forcing = [node for node in graph.ordered(roots) if node.depends | NUMBERS == TIME | NUMBERS]
        varying = [form.reads[k] for k in sorted(parts.stepping) if parts.pasts[parts.channels[k]] is None]
        histories = [form.derived(in_the_past, read.inputs[0]) for read in varying]
        reaches = [read.stop if isinstance(read, Convolved) else read.inputs[1] for read in varying]
        reaches = [reach if reach.is_constant else graph.literal(math.inf) for reach in reaches]
        landmarks, frequencies = landmarks_of(forcing), frequencies_of(forcing)
        pulses = [time for jump in form.jumps for time in jump.times]

        self._labels = [jump.label for jump in form.jumps]
        self._breaks, self._landmarks, self._history = (
            Breaks(of, graph.time) for of in (forcing, landmarks, histories)
        )
        self._pulses, self._reaches, self._frequencies = Tape(pulses), Tape(reaches), Tape(frequencies)
        self._actions = np.array([number for number, jump in enumerate(form.jumps) for _ in jump.times], dtype=np.intp)
        self.is_empty = not (self._breaks or self._landmarks or self._history or pulses or frequencies)
        switching = [node for node in graph.ordered(forcing + histories) if node.op in ("lt", "le", "floor", "table")]
        used = graph.leaves([*switching, *landmarks, *pulses, *reaches, *frequencies], "number")
        self._used = np.array([leaf.value[1] for leaf in used], dtype=np.intp)
        self._last: tuple[Any, Stops] | None = None

    def stops(self, numbers: NDArray[np.float64], start: float, end: float) -> Stops:
        """The stops of one run. A fit or a sweep seldom moves them, so the last answer is kept."""
        key, last = (numbers[self._used].tobytes(), start, end), self._last
        if last is None or last[0] != key:
            last = self._last = key, self._find(numbers, start, end)
        return last[1]

    def _find(self, numbers: NDArray[np.float64], start: float, end: float) -> Stops:
        inputs = {"number": numbers}
        pulses = self._pulses.stacked((), **inputs)
        if np.isnan(pulses).any():
            raise ModelError(f"a time of {self._labels[self._actions[np.isnan(pulses)][0]]} is NaN. Give a number.")
        due = pulses >= start - 1e-14 * abs(start)
        reach = max((lag if lag < math.inf else end - start for lag in self._reaches(**inputs)), default=0.0)
        fastest = float(np.abs(self._frequencies.stacked((), **inputs)).max(initial=0))
        longest = LONGEST_PHASE / fastest if 0 < fastest < math.inf else math.inf
        require_steps((end - start) / longest, 1, "Shorten the run, or average the rate that oscillates so fast.")
        breaks = np.append(
            self._history.within(start - reach, start, inputs), _in_parts(self._breaks, start, end, longest, inputs)
        )
        landmarks = _in_parts(self._landmarks, start, end, longest, inputs)
        times = np.concatenate([np.maximum(pulses[due], start), breaks, landmarks])
        actions = np.concatenate([self._actions[due], np.full(len(breaks), BREAK), np.full(len(landmarks), LANDMARK)])
        order = np.argsort(times, kind="stable")
        return Stops(times[order], actions[order].astype(np.intp), longest)


def _in_parts(breaks: Breaks, start: float, end: float, step: float, inputs: dict[str, Any]) -> NDArray[np.float64]:
    """Periodic switches are found by sampling, so a run of many periods is searched in parts, which overlap."""
    if not breaks or end - start <= _STEPS_IN_A_PART * step:
        return breaks.within(start, end, inputs)
    found, count = [], 0
    for low in np.arange(start, end, _STEPS_IN_A_PART * step):
        found.append(breaks.within(low, min(low + (_STEPS_IN_A_PART + 0.5) * step, end), inputs))
        count += len(found[-1])
        if count > _MOST_BREAKS:
            raise ModelError(f"a rate switches more than {_MOST_BREAKS:,} times. Shorten the run.")
    return np.concatenate(found)


def landmarks_of(forcing: list[Node]) -> list[Node]:
    """Conditions that change at the top of a bell and in the middle of a smooth step, however narrow those are."""
    conditions = []
    for node in forcing:
        if node.op in ("exp", "tanh", "cosh", "erf", "erfc"):
            argument = node.args[0]
            slope = derivative(argument, graph.time)
            if not slope.is_constant:
                conditions.append(graph.compare("lt", slope if node.op == "exp" else argument, ZERO))
            elif graph.substitute([argument], {graph.time: ZERO})[0] is not ZERO:
                conditions.append(graph.compare("lt", argument, ZERO))
        elif node.op == "pow" and not (node.args[1].op == "literal" and abs(node.args[1].value) < 8):
            slope = derivative(node.args[0], graph.time)
            if not slope.is_constant:
                conditions.append(graph.compare("lt", slope, ZERO))
    return conditions


def frequencies_of(forcing: list[Node]) -> list[Node]:
    slopes = (derivative(node.args[0], graph.time) for node in forcing if node.op in ("sin", "cos"))
    return [slope for slope in slopes if slope.is_constant]
