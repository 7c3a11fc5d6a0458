"""A distributed delay in adaptive steps: its signal's past, and sums over that."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from cepi.compiler.mesh import Array
from cepi.errors import ModelError
from cepi.numerics.quadrature import panels
from cepi.solve.diffusion import stops
from cepi.solve.diffusion.code import READ_TERMS
from cepi.solve.diffusion.history import History
from cepi.solve.diffusion.track import NODES, POWERS, TO_TERMS, Track
from cepi.solve.request import Request

_MOST_PAST_PIECES = 20_000
_CHECKS = np.array([0.07, 0.33, 0.67, 0.93])  # Between the nodes.
_RECENT_PIECES = 16
_FORECAST_NODES = chebyshev.chebpts2(10)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_FORECAST_NODES, len(_FORECAST_NODES) - 1))


class _Forecast(NamedTuple):
    """What the past up to `cut` adds between two times, as a Chebyshev series; None if that is not smooth."""

    cut: float
    low: float
    high: float
    series: Array | None


class Convolution:
    def __init__(self, request: Request, history: History, index: int, cells: int) -> None:
        self._request, self._history, read = request, history, request.form.reads[index]
        self.signal, self.weight = read.inputs[0], history.weight(index)
        edges = history.panels(index)
        self._lags = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
        self._tolerance = max(0.05 * request.rtol, 1e-13)
        self._forecast = _Forecast(0.0, math.inf, -math.inf, None)
        start, self.reach = request.times[0], self._lags[-1]
        self.track = Track(start - self.reach, cells, READ_TERMS, read.label)
        if self.reach == 0:
            pieces = []
        elif history.varies(self.signal):
            pieces = self._fitted_past()
        else:
            pieces = [(start, np.eye(READ_TERMS, 1) * history.flat(self.signal, np.array([[start]])))]
        for stop, terms in pieces:
            if not np.isfinite(terms).all():
                raise ModelError(
                    f"the history in {read.label} is NaN or infinite before t = {stop:g}. Give a finite one."
                )
            self.track.draft(stop, terms)
            self.track.settle(-math.inf)

    def latest(self, times: Array) -> Array:
        """What the last piece adds at those times."""
        return self._part(times, slice(-1, None))

    def earlier(self, times: Array, limit: float) -> Array:
        """What the others add. The old ones change smoothly, so they are summed for many steps at once."""
        edges, forecast = self.track.edges, self._forecast
        if len(edges) < 4 * _RECENT_PIECES:
            return self._part(times, slice(-1))
        if times[-1] > forecast.high and times[-1] > times[0]:
            high = max(min(times[0] + edges[-2] - edges[-_RECENT_PIECES], limit), times[-1])
            values = self._part(times[0] + (high - times[0]) * (1 + _FORECAST_NODES) / 2, slice(-2 * _RECENT_PIECES))
            series = _TO_SERIES @ values
            smooth = np.abs(series[-2:]).max() <= self._tolerance * np.abs(values).max(axis=1).min()
            forecast = _Forecast(edges[-1 - 2 * _RECENT_PIECES], times[0], high, series if smooth else None)
            self._forecast = forecast
        if forecast.series is None or times[0] < forecast.low or times[-1] > forecast.high:
            return self._part(times, slice(-1))
        shares = 2 * (times - forecast.low) / (forecast.high - forecast.low) - 1
        old = chebyshev.chebvander(shares, len(forecast.series) - 1) @ forecast.series
        return old + self._part(times, slice(int(np.searchsorted(edges, forecast.cut)), -1))

    def _part(self, times: Array, pieces: slice) -> Array:
        return self.track.convolved(times, self.weight, self._lags, pieces)

    def _fitted_past(self) -> list[tuple[float, Array]]:
        """The signal before the start, in pieces that are as fine as their weight makes worthwhile."""
        lags, start, near = self._lags, self._request.times[0], stops.blur(self._request)
        nodes, weights = panels(lags[:-1], lags[1:])
        tails = np.cumsum(np.abs(self.weight(nodes) * weights).sum(axis=1)[::-1])[::-1]
        median = lags[1 + np.flatnonzero(tails >= tails[0] / 2)[-1]]
        octaves = self.reach * 0.5 ** np.arange(math.ceil(math.log2(self.reach / median)) + 3)
        edges = np.union1d([start, *(start - octaves)], stops.past_breaks(self._request, self.reach))
        shares, check = np.concatenate([NODES, _CHECKS]), _CHECKS[:, None] ** POWERS
        pending, pieces, scale = list(itertools.pairwise(edges)), [], 0.0
        while pending:  # From the start backwards.
            low, high = pending.pop()
            margin = min(near, (high - low) / 4)
            times = np.clip(low + (high - low) * shares, low + margin, high - margin)
            values = self._history.flat(self.signal, times[:, None])
            tail = tails[np.clip(np.searchsorted(lags, start - high, "right") - 1, 0, len(tails) - 1)]
            terms, sizes = TO_TERMS @ values[:READ_TERMS], np.abs(values)
            scale = max(scale, tail * sizes[READ_TERMS - 1].max(), 1e-3 * tail * sizes.min(axis=0).max())
            miss = tail * np.abs(check @ terms - values[READ_TERMS:]).max()
            if miss > self._tolerance * scale and high - low > 1e4 * near:
                pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
            else:
                pieces.append((high, terms))
            if len(pieces) > _MOST_PAST_PIECES:
                raise ModelError(
                    f"the history in {self.weight.label} varies too fast for so long a delay. Give a stop."
                )
        return pieces[::-1]
