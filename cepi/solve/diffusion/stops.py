"""The times that a step must not cross."""

from __future__ import annotations

import math

import numpy as np

from cepi.compiler import graph
from cepi.compiler.breaks import Breaks
from cepi.compiler.form import Convolved, Lagged, NormalForm
from cepi.compiler.mesh import Array, tape_of
from cepi.solve.past import Weight, in_the_past
from cepi.solve.request import Request

_ECHOES = 3  # Each pass through a lag smooths a break by one order.
_MOST_ECHOES = 2000  # In one pass. Error control finds the rest.


def used_reads(form: NormalForm) -> list[int]:
    """The reads that a run needs. Use it as ``form.derived(used_reads)``."""
    changes = [node for jump in form.jumps for node in jump.changes.states]
    return form.reads_under([*form.rates.states, *form.outputs.values(), *changes])


def _switches(form: NormalForm) -> tuple[Breaks, Breaks]:
    inputs = [node for read in form.reads for node in read.inputs]
    histories = [form.derived(in_the_past, read.inputs[0]) for read in form.reads]
    return Breaks([*form.rates.states, *inputs], graph.time), Breaks(histories, graph.time)


def past_breaks(request: Request, back: float) -> Array:
    """The kinks and jumps of the histories, as far back as that."""
    start = request.times[0]
    return request.form.derived(_switches)[1].within(start - back, start, {"number": request.numbers})


def constant_lag(request: Request, read: Lagged) -> float | None:
    form = request.form
    return float(form.derived(tape_of, (read.lag,))(number=request.numbers)[0]) if read.lag.is_constant else None


def _lags(request: Request) -> Array:
    lags: list[float | None] = []
    for index in request.form.derived(used_reads):
        read = request.form.reads[index]
        if isinstance(read, Lagged):
            lags.append(constant_lag(request, read))
        elif isinstance(read, Convolved):
            weight = Weight(request.form, request.numbers, index)
            kinks = weight.breaks()
            lags += [weight.start, weight.stop, *(kinks if len(kinks) <= 8 else ())]
    return np.unique([lag for lag in lags if lag and math.isfinite(lag)])


def blur(request: Request) -> float:
    """Times closer together than this are one time."""
    return 64 * float(np.spacing(max(abs(request.times[0]), abs(request.times[-1]))))


def pulses(request: Request) -> list[tuple[float, int]]:
    """The time and the index of every pulse, in order. One within rounding of an output is moved onto it."""
    form, times, found = request.form, request.times, []
    for index, jump in enumerate(form.jumps):
        for time in form.derived(tape_of, jump.times)(number=request.numbers):
            nearest = times[np.abs(times - time).argmin()]
            time = nearest if abs(nearest - time) <= blur(request) else time
            if times[0] <= time <= times[-1]:
                found.append((float(time), index))
    return sorted(found)


def stops(request: Request, pulse_times: list[float]) -> list[float]:
    """The breaks after the initial time, and the end."""
    form, (start, end), near = request.form, request.times[[0, -1]], blur(request)
    fixed = np.unique([start, *pulse_times, end])
    found = form.derived(_switches)[0].within(start, end, {"number": request.numbers})
    if form.reads and (lags := _lags(request)).size:
        neutral = graph.leaves([read.inputs[0] for read in form.reads], "slope")
        echoes = np.concatenate([fixed, found, past_breaks(request, lags[-1])])
        for generation in range(_MOST_ECHOES if neutral else _ECHOES):
            if not echoes.size or (generation and max(len(echoes) * len(lags), len(found) / 5) > _MOST_ECHOES):
                break
            echoes = _distinct(np.add.outer(echoes, lags).ravel(), near)
            echoes = echoes[(echoes > start) & (echoes < end)]
            found = np.concatenate([found, echoes])
    found = _distinct(found, near)
    after = np.searchsorted(fixed, found)
    found = found[np.minimum(fixed[after] - found, found - fixed[after - 1]) > near]
    return np.union1d(found, fixed[1:]).tolist()


def _distinct(times: Array, near: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-math.inf) > near]
