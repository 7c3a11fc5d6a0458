"""Delays in adaptive steps.

The kernel takes each read as a quartic in time over the step, so the past is consulted at five times and not at every
stage. Where a delay reaches into the step itself, the step is repeated until its reads agree with its result.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from cepi._kernels.diffusion import Stepper
from cepi.compiler import graph
from cepi.compiler.form import Convolved, Lagged
from cepi.compiler.mesh import Array, Mesh, tape_of
from cepi.errors import SolverError
from cepi.solve.diffusion import stops
from cepi.solve.diffusion.code import READ_TERMS
from cepi.solve.diffusion.convolution import Convolution
from cepi.solve.diffusion.history import History
from cepi.solve.diffusion.schemes import NEW, NEW_SLOPE, OLD, OLD_SLOPE
from cepi.solve.diffusion.track import NODES, POWERS, TO_TERMS, Track, combined
from cepi.solve.diffusion.workspace import Workspace
from cepi.solve.request import Request

Reads = dict[int, Array]

_MOST_SWEEPS = 4
_UNSETTLED = 8.0  # The error to report if they do not agree. It about halves the step.


class Delays:
    """What both kinds of memory need to know of a model's reads."""

    def __init__(self, request: Request, mesh: Mesh, work: Workspace, stepper: Stepper, defined: Array) -> None:
        form = request.form
        self.request, self.form, self.mesh, self.work, self.stepper = request, form, mesh, work, stepper
        self.history, self.start, self._defined = History(request, mesh), request.times[0], defined
        self.needed = form.derived(stops.used_reads)
        self.in_rates = [leaf.value[1] for leaf in graph.leaves(form.rates.states, "read")]
        self.defines = bool(form.reads_under(form.outputs.values()))
        self.lagged = {k: read for k in self.needed if isinstance(read := form.reads[k], Lagged)}
        self.convolved = {k: read for k in self.needed if isinstance(read := form.reads[k], Convolved)}
        self.lags = {index: stops.constant_lag(request, read) for index, read in self.lagged.items()}
        self.windows: dict[int, float] = {}  # By lagged field, how much of its past to keep.
        for index, read in self.lagged.items():
            field, lag = read.signal.value[1], self.lags[index]
            self.windows[field] = max(self.windows.get(field, 0.0), math.inf if lag is None else lag)

    def column(self, times: Array) -> Array:
        return times.reshape(-1, *[1] * len(self.mesh.shape))

    def evaluate(self, nodes: Iterable[graph.Node], times: Array, states: Array, reads: Reads) -> Array:
        """`states` has the shape (fields, times, *mesh.shape), and so has the result, with nodes for fields."""
        tape = self.form.derived(tape_of, tuple(nodes))
        return tape.stacked(states.shape[1:], **self.mesh.inputs, time=self.column(times), state=states, read=reads)

    def lag_values(self, index: int, times: Array, states: Array, reads: Reads) -> Array:
        """Of shape (times, 1), or (times, cells) for a lag that depends on the state."""
        if (lag := self.lags[index]) is not None:
            return np.full((len(times), 1), lag)
        node = self.lagged[index].lag
        lags = self.evaluate([node], times, states, reads)[0].reshape(len(times), -1)
        if lags[0].min() < -self.request.rtol * (self.request.times[-1] - self.start) * 1e-2:
            raise SolverError(
                f"the lag of {self.lagged[index].label} is {lags[0].min():.6g} at t = {times[0]:.6g}. "
                "A lag must not be negative."
            )
        return np.maximum(lags if node.depends & graph.STATE else lags[:, :1], 0)

    def now(self, t: float, fields: Array) -> Reads:
        raise NotImplementedError

    def define(self, outputs: slice, states: Array, reads: Reads) -> None:
        self._defined[:, outputs] = self.evaluate(
            self.form.outputs.values(), self.request.times[outputs], states, reads
        )

    def define_now(self, output: int, fields: Array) -> None:
        if self.defines:
            self.define(slice(output, output + 1), fields[:, None], self.now(self.request.times[output], fields))


class Memory(Delays):
    def __init__(self, request: Request, mesh: Mesh, work: Workspace, stepper: Stepper, defined: Array) -> None:
        super().__init__(request, mesh, work, stepper, defined)
        self._fields = {field: Track(self.start, mesh.size, 4, self.form.states[field]) for field in self.windows}
        self._convolutions = {index: Convolution(request, self.history, index, mesh.size) for index in self.convolved}
        starts = [each.weight.start for each in self._convolutions.values()]
        self._shortest = min([lag or 0.0 for lag in self.lags.values()] + starts, default=math.inf)
        self._bounds = -math.inf, math.inf
        self._last: tuple[float, Array] | None = None  # The length and the cubic of the step before.
        self._written = 1
        self._settled_parts: Reads = {}
        self._reads: Reads = {}

    def begin(self, earliest: float, latest: float) -> None:
        self._bounds, self._last = (earliest, latest), None

    def attempt(self, t: float, h: float) -> float:
        """Have the kernel compute a step, and return the error that is left in its reads."""
        times, self._settled_parts = self._nodes(t, h), {}
        if h == 0:
            self._sweep(
                {index: np.repeat(read, READ_TERMS, 0) for index, read in self.now(times[0], self._old).items()}
            )
            return 0.0
        with np.errstate(all="ignore"):
            if h <= self._shortest:
                self._sweep(self._consult(times, None))
                return 0.0
            reads = self._draft(t, h, self._guess(h))
            for _ in range(_MOST_SWEEPS):
                self._sweep(reads)
                used, reads = reads, self._draft(t, h, self._cubic(h))
                self._reads = reads
                if not any(self._differ(reads[index], used[index]) for index in self.in_rates):
                    return 0.0
        return _UNSETTLED

    def accept(self, t: float, stop: float) -> None:
        h, written = stop - t, self.stepper.written
        cubic = self._cubic(h)
        self._draft(t, h, cubic, self._reads)
        if self.defines and self._written < written:
            for first in range(self._written, written, READ_TERMS):
                outputs = slice(first, min(first + READ_TERMS, written))
                times, self._settled_parts = np.clip(self.request.times[outputs], *self._bounds), {}
                states = _on(cubic, (self.request.times[outputs] - t) / h)
                self.define(outputs, states, self._consult(times, states))
        for field, track in self._fields.items():
            track.settle(stop - self.windows[field] * (1 + 1e-9))
        for each in self._convolutions.values():
            each.track.settle(stop - each.reach)
        self._last, self._written = (h, cubic), written

    def now(self, t: float, fields: Array) -> Reads:
        """The reads just after an instant that ends a step."""
        self._settled_parts = {}
        for track in (*self._fields.values(), *(each.track for each in self._convolutions.values())):
            track.discard()
        reads = self._consult(np.array([t + stops.blur(self.request) / 2]), fields[:, None], present=t)
        self._settled_parts = {}
        return reads

    @property
    def _old(self) -> Array:
        return self.work.fields(self.stepper.place(OLD))

    def _nodes(self, t: float, h: float) -> Array:
        return np.clip(t + h * NODES, *self._bounds)

    def _differ(self, a: Array, b: Array) -> bool:
        return bool(np.abs(a - b).max() > self.request.rtol * np.abs(a).max() + self.stepper.atol)

    def _sweep(self, reads: Reads) -> None:
        self._reads = reads
        for index in self.in_rates:
            self.work.set_read(index, combined(TO_TERMS, reads[index]))
        self.stepper.sweep()

    def _cubic(self, h: float) -> Array:
        """Hermite's interpolant of the step just computed, of shape (terms, fields, *mesh.shape)."""
        old, rise = self._old, self.work.fields(self.stepper.place(NEW)) - self._old
        early, late = h * self.work.fields(OLD_SLOPE), h * self.work.fields(NEW_SLOPE)
        return np.array([old, early, 3 * rise - 2 * early - late, early + late - 2 * rise])

    def _guess(self, h: float) -> Array:
        if self._last is None or h > 5 * self._last[0]:
            return np.array([self._old, h * self.work.fields(OLD_SLOPE), 0 * self._old, 0 * self._old])
        length, cubic = self._last
        shift = np.array([[1, 1, 1, 1], [0, 1, 2, 3], [0, 0, 1, 3], [0, 0, 0, 1]])
        return combined(shift * (h / length) ** POWERS[:4, None], cubic)

    def _draft(self, t: float, h: float, cubic: Array, known: Reads | None = None) -> Reads:
        """Record the step under way, and return the reads at its nodes."""
        for field, track in self._fields.items():
            track.draft(t + h, cubic[:, field])
        if known is not None and not self._convolutions:
            return known
        return self._consult(self._nodes(t, h), _on(cubic, NODES), t + h, known)

    def _consult(
        self,
        times: Array,
        states: Array | None,
        draft_until: float | None = None,
        known: Reads | None = None,
        present: float | None = None,
    ) -> Reads:
        """The reads at those times. `states` may be None if no read looks at the step under way."""
        reads: Reads = {}
        for index in self.needed:
            if index in self.lagged:
                values = known[index] if known else self._lagged(index, times, states, reads, present)
                reads[index] = values.reshape(len(times), *self.mesh.shape)
                continue
            convolution = self._convolutions[index]
            if draft_until is not None and states is not None:
                (signal,) = self.evaluate([convolution.signal], times, states, reads)
                convolution.track.draft(draft_until, combined(TO_TERMS, signal))
            elif states is None:
                convolution.track.discard()
            if known:
                reads[index] = known[index]
                continue
            if index not in self._settled_parts:
                self._settled_parts[index] = convolution.earlier(times, self._bounds[1])
            values = self._settled_parts[index] + convolution.latest(times)
            reads[index] = values.reshape(len(times), *self.mesh.shape)
        return reads

    def _lagged(self, index: int, times: Array, states: Array | None, reads: Reads, present: float | None) -> Array:
        signal = self.lagged[index].signal
        (kind, field), lags = signal.value, self.lag_values(index, times, states, reads)  # type: ignore[arg-type]
        track, earlier = self._fields[field], times[:, None] - lags
        before = earlier < self.start
        if before.all():
            return self.history.flat(signal, earlier)
        if len(track.terms):
            values = track.at(np.maximum(earlier, self.start), kind == "slope")
        else:
            values = self.history.flat(signal, np.minimum(earlier, self.start))
        if present is not None and states is not None and kind == "state":
            values = np.where(earlier >= present, states[field].reshape(1, -1), values)
        if before.any():
            values = np.where(before, self.history.flat(signal, np.minimum(earlier, self.start)), values)
        return values


def _on(cubic: Array, shares: Array) -> Array:
    """The states at those shares of the step, of shape (fields, shares, *mesh.shape)."""
    return combined(shares[:, None] ** POWERS[:4], cubic).swapaxes(0, 1)
