"""Finding an optimum: a start, the optimiser on one grid, and the refinement of that grid."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cepi.compiler.form import NormalForm
from cepi.control import grids, optimisers
from cepi.control.bounds import Admissible, Control
from cepi.control.objective import Objective
from cepi.control.optimisers import Arrays, Outcome, Task
from cepi.control.routines import Purpose
from cepi.errors import SolverError
from cepi.solve.grid.axes import Array, Grid

_ROUGHLY = 1e-2  # The error at which a grid is good enough to start on.


class Posed(NamedTuple):
    """A control problem, apart from its grid."""

    form: NormalForm
    numbers: Array
    controls: Sequence[Control]
    resting: Sequence[float]  # The parameters' own values, or zero where those vary.
    sign: float

    @property
    def by_age(self) -> bool:
        return any(control.by_age for control in self.controls)

    def sets(self, grid: Grid) -> list[Admissible]:
        return [Admissible.on(grid, control) for control in self.controls]


class Options(NamedTuple):
    method: str
    relaxation: float
    tolerance: float
    iterations: int
    progress: Callable[[float], None]


class Survey(NamedTuple):
    """The best of a few constant controls, and how much the objective differs among them."""

    constants: list[float]
    scale: float


def filled(objective: Objective, constants: Sequence[float]) -> Arrays:
    return [np.full(shape, float(constant)) for shape, constant in zip(objective.shapes, constants, strict=True)]


def _spans(posed: Posed, grid: Grid) -> list[tuple[float, float, float]]:
    """For each control, finite ends between which a constant is admissible, and the one nearest its own value."""
    spans = []
    for each, own in zip(posed.sets(grid), posed.resting, strict=True):
        own = min(max(own, each.low), each.highest_constant)
        reach, low, high = max(abs(own), 1.0), each.low, each.highest_constant
        spans.append((low if math.isfinite(low) else own - reach, high if math.isfinite(high) else own + reach, own))
    return spans


def _nearby(constants: Sequence[float], spans: Sequence[tuple[float, float, float]]) -> list[float]:
    return [
        constant + math.copysign(min(high - low, max(abs(constant), 1)) / 10, (low + high) / 2 - constant)
        for constant, (low, high, _) in zip(constants, spans, strict=True)
    ]


def survey(posed: Posed, objective: Objective) -> Survey:
    spans = _spans(posed, objective.grid)
    tries = [
        tuple(own for *_, own in spans),
        *(tuple(a + share * (b - a) for a, b, _ in spans) for share in (0.5, 0, 1)),
    ]
    values, failure = {}, None
    for constants in dict.fromkeys(tries):
        try:
            values[constants] = posed.sign * objective.value(filled(objective, constants))
        except SolverError as error:
            failure = failure or error
    if not values:
        raise failure or SolverError("no constant control has a value.")
    best = min(values, key=values.__getitem__)
    spread, size = max(values.values()) - values[best], abs(values[best])
    if size == 0:  # Wide bounds make the spread a poor guide, so a nearby control shows the scale.
        with contextlib.suppress(SolverError):
            size = abs(objective.value(filled(objective, _nearby(best, spans))))
    scale = min(spread, size) if spread > 1e-13 * size else size
    return Survey(list(best), scale or spread or 1.0)


def settled(posed: Posed, grid: Grid, rtol: float) -> tuple[Objective, float]:
    """The objective on the first halving of the grid at which it errs by at most `rtol`, and that relative error.

    It is judged on the best of a few constant controls, and on one nearby, in case the first leaves the model at rest.
    """
    before: tuple[Objective, Array] | None = None
    found = None
    while True:
        objective, last = Objective(posed.form, posed.numbers, grid), not grids.can_halve(grid, posed.by_age)
        try:
            found = found or survey(posed, objective)
            tries = dict.fromkeys(map(tuple, (found.constants, _nearby(found.constants, _spans(posed, grid)))))
            values = np.array([objective.value(filled(objective, constants)) for constants in tries])
        except SolverError:  # The step may be too long for the scheme to be stable.
            if last:
                raise
            before, found, grid = None, None, grids.halved(grid)
            continue
        change = math.inf
        if before is not None:
            change = float(np.abs(values - before[1]).max() / max(np.abs(values).max(), 1e-3 * found.scale))
            if change <= 0.75 * rtol:
                return before[0], change / 0.75
        if last:
            return objective, change / 3
        before, grid = (objective, values), grids.halved(grid)
        if 0.5 < change < math.inf:  # The survey was made on a grid that is no guide.
            before = found = None


def optimise(posed: Posed, objective: Objective, start: Arrays | None, options: Options) -> tuple[Outcome, float]:
    """The optimum on one grid, and the objective's scale."""
    sets, found = posed.sets(objective.grid), survey(posed, objective)
    task = Task(sets, posed.sign, found.scale, options.tolerance, options.iterations, options.progress)
    controls = [
        each.project(values)[0] for each, values in zip(sets, start or filled(objective, found.constants), strict=True)
    ]
    if options.method == "spectral":
        return optimisers.spectral(objective.value_and_gradient, task, controls), found.scale
    detailed = Objective(posed.form, posed.numbers, objective.grid, Purpose(hamiltonian=True))

    def hamiltonian(controls: Arrays) -> tuple[float, Arrays, Arrays]:
        result, indices = detailed.backward(controls), range(len(controls))
        gradients, curvatures = ([result.arrays[name, k] for k in indices] for name in ("gradient", "curvature"))
        return result.value, gradients, curvatures

    return optimisers.relaxed_sweep(hamiltonian, task, controls, options.relaxation), found.scale


def optimise_and_refine(
    posed: Posed, first: Grid, start: Arrays | None, options: Options, rtol: float
) -> tuple[Objective, Outcome, float, bool]:
    """The optimum on the grid at which its value has settled; its error; and whether that is within `rtol`."""
    objective, _ = settled(posed, first, _ROUGHLY)
    start = start and [grids.spread(values, first, objective.grid) for values in start]
    values: list[float] = []
    iterations = 0
    while True:
        grid, last = objective.grid, not grids.can_halve(objective.grid, posed.by_age)
        try:
            outcome, scale = optimise(posed, objective, start, options)
        except SolverError:  # The coarser grid's optimum may have been an artefact of that grid.
            if not values:
                raise
            outcome, scale = optimise(posed, objective, None, options)
        values.append(outcome.value)
        iterations += outcome.iterations
        error = grids.remaining_error(values)
        done = error <= rtol * max(abs(outcome.value), 1e-3 * scale)
        if done or last or (not outcome.converged and len(values) >= 3):
            return objective, outcome._replace(iterations=iterations), error, done
        objective = Objective(posed.form, posed.numbers, grids.halved(grid))
        start = [grids.spread(values, grid, objective.grid) for values in outcome.controls]


def best_constants(posed: Posed, objective: Objective) -> Outcome:
    """The optimum among the controls that vary neither in time nor with age."""
    sets = [Admissible(Control(each.low, each.highest_constant), (1,), 1.0) for each in posed.sets(objective.grid)]

    def evaluate(constants: Arrays) -> tuple[float, Arrays]:
        value, gradients = objective.value_and_gradient(filled(objective, [each[0] for each in constants]))
        return value, [np.array([gradient.sum()]) for gradient in gradients]

    found = survey(posed, objective)
    task = Task(sets, posed.sign, found.scale, 1e-8, 200, lambda share: None)
    return optimisers.spectral(evaluate, task, [np.array([constant]) for constant in found.constants])
