"""Maximising the likelihood from one starting point."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from cepi.errors import CepiError
from cepi.fitting.likelihood import Problem, Spreads

Array = NDArray[np.float64]
_MOST_ROUNDS = 30  # Of fitting the means and the spreads in turn.
_MOST_TRIALS = 100  # In one round, for each unknown.
_MOST_REFUSALS = 3  # Trials outside the bounds, before the bounded method takes over.


class Pull(NamedTuple):
    """One more residual, which holds a function of the unknowns near a target."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    target: float
    slack: float


class Optimum(NamedTuple):
    values: Array
    means: Array
    slopes: Array  # Of the means, by the values.
    spreads: Spreads
    log_likelihood: float


class _Refused(Exception):
    pass


class _Trial:
    def __init__(self, values: Array, means: Array, slopes: Array | None) -> None:
        self.values, self.means, self.slopes = values, means, slopes


def maximise(problem: Problem, values: Array, spreads: Spreads, pull: Pull | None = None) -> Optimum:
    """The nearest maximum. The spreads are nearly independent of the means, so the two are fitted in turn."""
    predictor = problem.predictor
    trial = _Trial(values, *predictor.means_and_any_slopes(values))
    one_scale = len(problem.laws) == 1 and not problem.laws[0].counts and pull is None
    for _ in range(_MOST_ROUNDS):
        trial = _Search(problem, trial, spreads, pull).run()
        before, spreads = spreads, problem.best_spreads(trial.means)
        best = problem.log_likelihood(trial.means, spreads)
        if one_scale or best - problem.log_likelihood(trial.means, before) < (1e-4 if pull else 1e-8):
            break
    slopes = predictor.slopes_by_differences(trial.values, trial.means) if trial.slopes is None else trial.slopes
    return Optimum(trial.values, trial.means, slopes, spreads, best)


class _Search:
    """One least-squares problem, in coordinates that are 1 at its start and logarithmic where the bounds allow."""

    def __init__(self, problem: Problem, trial: _Trial, spreads: Spreads, pull: Pull | None) -> None:
        self.problem, self.spreads, self.pull, self.origin = problem, spreads, pull, trial.values
        unknowns = problem.unknowns
        self.logarithmic = unknowns.low > 0
        self.units = np.minimum(np.maximum(np.abs(trial.values), 0.1 * unknowns.sizes), unknowns.high - unknowns.low)
        self.low, self.high = self.coordinates(unknowns.low), self.coordinates(unknowns.high)
        self.best_at = np.ones(len(trial.values))
        self.best, residuals = trial, self.residuals_of(trial)
        self.lowest = float(residuals @ residuals)
        self.seen: dict[bytes, tuple[_Trial, Array] | None] = {self.best_at.tobytes(): (trial, residuals)}
        self.jacobians: dict[bytes, Array] = {}
        self.size, self.refusals = len(residuals), 0

    def coordinates(self, values: Array) -> Array:
        return 1 + np.where(self.logarithmic, np.log(values / self.origin), (values - self.origin) / self.units)

    def run(self) -> _Trial:
        rtol = self.problem.predictor.rtol
        ftol, xtol = (1e-7, 1e-7) if self.pull else (max(1e-3 * rtol, 1e-15), max(rtol, 1e-12))
        trials = _MOST_TRIALS * len(self.origin)
        # MINPACK's loop is compiled, but knows no bounds. Most searches never meet one.
        if ((self.low < 1 - 1e-6) & (self.high > 1 + 1e-6)).all():
            try:
                optimize.leastsq(
                    self.residuals_inside, self.best_at, Dfun=self.jacobian, ftol=ftol, xtol=xtol, maxfev=trials,
                    factor=0.7, diag=np.ones(len(self.origin)), full_output=True,
                )  # fmt: skip
                if not self.refusals or self.is_stationary():
                    return self.best
            except _Refused:
                pass
        inside = np.clip(self.best_at, self.low, self.high)
        if self.trial(inside) is not None:
            optimize.least_squares(
                self.residuals, inside, self.jacobian, (self.low, self.high), ftol=ftol, xtol=xtol, gtol=1e-14,
                max_nfev=trials,
            )  # fmt: skip
        return self.best

    def is_stationary(self) -> bool:
        found = self.trial(self.best_at)
        assert found is not None
        jacobian = self.jacobian(self.best_at)
        gain = jacobian @ np.linalg.lstsq(jacobian, found[1])[0]
        return bool(gain @ gain <= 1e-9 * self.lowest)

    def residuals_of(self, trial: _Trial) -> Array:
        residuals, pull = self.problem.residuals(trial.means, self.spreads), self.pull
        return np.append(residuals, (pull.value(trial.values) - pull.target) / pull.slack) if pull else residuals

    def trial(self, at: Array) -> tuple[_Trial, Array] | None:
        """None where the model cannot be solved."""
        key = at.tobytes()
        if key not in self.seen:
            unknowns, shift = self.problem.unknowns, at - 1
            values = np.where(self.logarithmic, self.origin * np.exp(shift), self.origin + self.units * shift)
            values = np.minimum(np.maximum(values, unknowns.low), unknowns.high)  # Against rounding only.
            self.seen[key] = None
            try:
                trial = _Trial(values, *self.problem.predictor.means_and_any_slopes(values))
                residuals = self.residuals_of(trial)
            except CepiError:
                return None
            cost = float(residuals @ residuals)
            if math.isfinite(cost):
                self.seen[key] = trial, residuals
                if cost < self.lowest:
                    self.best, self.best_at, self.lowest = trial, at.copy(), cost
        return self.seen[key]

    def residuals(self, at: Array) -> Array:
        found = self.trial(at)
        return self.worse() if found is None else found[1].copy()

    def residuals_inside(self, at: Array) -> Array:
        if ((self.low <= at) & (at <= self.high)).all():
            return self.residuals(at)
        self.refusals += 1
        if self.refusals > _MOST_REFUSALS:
            raise _Refused
        return self.worse()

    def worse(self) -> Array:
        """Residuals that make either method take a shorter step."""
        return np.full(self.size, 2 * math.sqrt(self.lowest / self.size) + 1e-100)

    def jacobian(self, at: Array) -> Array:
        key = at.tobytes()
        if key not in self.jacobians:
            found = self.trial(at)
            if found is None:
                return np.zeros((self.size, len(at)))
            trial, residuals = found
            if trial.slopes is None:
                trial.slopes = self.problem.predictor.slopes_by_differences(trial.values, trial.means)
            rows = self.problem.slopes(trial.means, self.spreads, residuals)[:, None] * trial.slopes
            if self.pull:
                rows = np.vstack([rows, self.pull.gradient(trial.values) / self.pull.slack])
            self.jacobians[key] = rows * np.where(self.logarithmic, trial.values, self.units)
        return self.jacobians[key].copy()
