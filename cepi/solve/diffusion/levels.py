"""Delays in Euler's steps: lags are interpolated between levels, and convolutions are left rectangles."""

from __future__ import annotations

import math

import numpy as np

from cepi._kernels.diffusion import Stepper
from cepi.compiler import graph
from cepi.compiler.mesh import Array, Mesh
from cepi.solve.diffusion.code import READ_TERMS
from cepi.solve.diffusion.memory import Delays, Reads
from cepi.solve.diffusion.schemes import NEW, OLD
from cepi.solve.diffusion.track import Track
from cepi.solve.diffusion.workspace import Workspace
from cepi.solve.grid.axes import Grid, in_steps
from cepi.solve.grid.taps import weight_taps
from cepi.solve.limits import require_memory
from cepi.solve.request import Request


class Levels(Delays):
    """Its tracks count time in levels, and the piece that ends at k holds the value at level k."""

    def __init__(self, request: Request, mesh: Mesh, work: Workspace, stepper: Stepper, defined: Array) -> None:
        super().__init__(request, mesh, work, stepper, defined)
        self._dt = dt = stepper.h
        steps = math.ceil(in_steps(request.times[-1] - self.start, dt))
        self._lag_tracks = {read.signal: Track(-1.0, mesh.size, 1, read.label) for read in self.lagged.values()}
        self._taps: dict[int, tuple[int, Array]] = {}
        self._tracks: dict[int, Track] = {}
        self._remote: Reads = {}
        for index, read in self.convolved.items():
            weight = self.history.weight(index)
            taps = weight_taps(weight, math.nan, Grid(self.start, dt, steps, 0.0, 0.0, False), steps)
            self._taps[index] = taps.first, taps.weights
            back = taps.first + len(taps.weights) if self.history.varies(read.signal) else 0
            require_memory(3.0 * back * mesh.size, f"the history of {read.label}", "Use a larger dt or fewer cells.")
            self._tracks[index] = track = Track(-1.0 - back, mesh.size, 1, read.label)
            for level in range(-back, 0):
                track.draft(level, self._past(read.signal, np.array([[level]])))
                track.settle(-math.inf)
            if math.isfinite(taps.beyond):
                self._remote[index] = self._far_past(index, taps.beyond)
        self._written, self._reads = 1, {}  # type: int, Reads

    def begin(self, earliest: float, latest: float) -> None:
        pass

    def attempt(self, t: float, h: float) -> float:
        self._reads = self.now(t, self.work.fields(self.stepper.place(OLD)))
        terms = np.zeros((READ_TERMS, *self.mesh.shape))
        for index in self.in_rates:
            terms[0] = self._reads[index][0]
            self.work.set_read(index, terms)
        self.stepper.sweep()
        return 0.0

    def accept(self, t: float, stop: float) -> None:
        level, written = self.stepper.steps, self.stepper.written
        old, new = (self.work.fields(self.stepper.place(role))[:, None] for role in (OLD, NEW))
        for signal, track in self._lag_tracks.items():
            if signal.value[0] == "slope":
                track.draft(level, (new - old)[signal.value[1]] / self._dt)
            track.settle(level - 2 - self.windows[signal.value[1]] / self._dt)
        for index, track in self._tracks.items():
            track.settle(level - 1 - self._taps[index][0] - len(self._taps[index][1]))
        if self.defines and self._written < written:
            outputs = slice(self._written, written)
            share = self.column((self.request.times[outputs] - t) / (stop - t))
            later = self._at_level(level + 1, new)
            reads = {index: (1 - share) * values + share * later[index] for index, values in self._reads.items()}
            self.define(outputs, (1 - share) * old + share * new, reads)
        self._written = written

    def now(self, t: float, fields: Array) -> Reads:
        return self._at_level(self.stepper.steps, fields[:, None])

    def _past(self, signal: graph.Node, levels: Array) -> Array:
        return self.history.flat(signal, self.start + levels * self._dt)

    def _far_past(self, index: int, beyond: float) -> Array:
        """What the lags past the last rectangle add. They lie so far back that it is taken as constant."""
        rule = self.history.rule(index, beyond)
        shares, signal = (rule.values[0] * rule.weights).ravel(), self.convolved[index].signal
        return shares @ self.history.flat(signal, self.start - rule.nodes.reshape(-1, 1))

    def _at_level(self, level: int, states: Array) -> Reads:
        times = np.array([self.start + level * self._dt])
        for signal, track in self._lag_tracks.items():
            if signal.value[0] == "state":
                track.draft(level, states[signal.value[1]])
            else:  # A derivative cannot depend on itself, so the level before stands in.
                track.discard()
                track.draft(level, track.terms[-1].copy() if level else self._past(signal, np.array([[-1]])))
        reads: Reads = {}
        for index in self.needed:
            if index in self.lagged:
                values = self._lagged(index, level, self.lag_values(index, times, states, reads))
            else:
                self._tracks[index].draft(level, self.evaluate([self.convolved[index].signal], times, states, reads)[0])
                values = self._convolved(index, level)
            reads[index] = values.reshape(1, *self.mesh.shape)
        return reads

    def _lagged(self, index: int, level: int, lags: Array) -> Array:
        signal = self.lagged[index].signal
        back, share = np.divmod(np.array([[in_steps(lags.item(), self._dt)]]) if lags.size == 1 else lags / self._dt, 1)
        levels = level - np.concatenate([back, back + 1])
        values = self._lag_tracks[signal].at(np.maximum(levels, 0) - 0.5)
        if levels.min() < 0:
            values = np.where(levels < 0, self._past(signal, np.minimum(levels, -1)), values)
        values = (1 - share) * values[0] + share * values[1]
        if self.lags[index] is None and (early := level - back - share < -1).any():  # Read off the history's formula.
            return np.where(early, self._past(signal, np.minimum(level - back - share, -1)), values)
        return values

    def _convolved(self, index: int, level: int) -> Array:
        (first, weights), signal = self._taps[index], self.convolved[index].signal
        stored = self._tracks[index].terms[:, 0]
        count = max(min(len(weights), len(stored) - first), 0)
        total = weights[:count][::-1].copy() @ stored[len(stored) - first - count :][:count] + self._remote.get(
            index, 0
        )
        if count < len(weights):
            total += weights[count:].sum() * self._past(signal, np.array([[-1]]))[0]
        return total
