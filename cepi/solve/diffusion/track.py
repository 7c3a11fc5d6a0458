"""One signal's recent past in every cell, as a polynomial for each step."""

from __future__ import annotations

import math

import numpy as np

from cepi.compiler.mesh import Array
from cepi.solve.diffusion.code import READ_TERMS
from cepi.solve.limits import require_memory
from cepi.solve.past import Weight

# Lobatto's points of a step, and the matrix from values there to the terms of the polynomial through them.
NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
POWERS = np.arange(READ_TERMS)
TO_TERMS = np.linalg.inv(NODES[:, None] ** POWERS)
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


def combined(matrix: Array, values: Array) -> Array:
    """The matrix applied along the first axis."""
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


class Track:
    """Pieces that follow each other in time. The last may be a draft, for the step under way."""

    def __init__(self, start: float, cells: int, terms: int, label: object) -> None:
        self._edges, self._terms = np.full(9, start), np.empty((8, terms, cells))
        self._first = self._settled = self._end = 0
        self._label = label

    @property
    def edges(self) -> Array:
        return self._edges[self._first : self._end + 1]

    @property
    def terms(self) -> Array:
        """Of shape (pieces, terms, cells), for polynomials in the share of each piece."""
        return self._terms[self._first : self._end]

    def draft(self, stop: float, terms: Array) -> None:
        if self._settled == len(self._terms):
            self._make_room()
        self._terms[self._settled] = terms.reshape(len(terms), -1)
        self._end = self._settled + 1
        self._edges[self._end] = stop

    def settle(self, needed_from: float) -> None:
        """Keep the draft, and forget the pieces that end before that time."""
        self._settled = self._end
        self._first += max(min(int(np.searchsorted(self.edges, needed_from)), len(self.terms)) - 1, 0)

    def discard(self) -> None:
        self._end = self._settled

    def _make_room(self) -> None:
        kept, shape = self._settled - self._first, self._terms.shape[1:]
        edges, terms = self._edges, self._terms
        if kept > 0.7 * len(terms):
            room = math.ceil(1.7 * kept)
            fix = "Use fewer cells, a larger rtol or dt, or a delay that ends sooner."
            require_memory((room + kept) * math.prod(shape), f"the history of {self._label}", fix)
            self._edges, self._terms = np.empty(room + 1), np.empty((room, *shape))
        self._edges[: kept + 1] = edges[self._first : self._settled + 1]
        self._terms[:kept] = terms[self._first : self._settled]
        self._first, self._settled, self._end = 0, kept, kept

    def at(self, times: Array, slope: bool = False) -> Array:
        """The values, or their derivatives, at times of shape (n, 1) or (n, cells)."""
        edges, terms = self.edges, self.terms
        piece = np.searchsorted(edges[1:-1], times, side="right")
        length = edges[piece + 1] - edges[piece]
        share, powers = ((times - edges[piece]) / length)[..., None], POWERS[: terms.shape[1]]
        basis = powers * share ** np.maximum(powers - 1, 0) / length[..., None] if slope else share**powers
        if times.shape[1] == 1:
            return np.array([row[0] @ terms[k] for row, k in zip(basis, piece[:, 0], strict=True)])
        return (terms[piece, :, np.arange(times.shape[1])] * basis).sum(axis=-1)

    def convolved(self, times: Array, weight: Weight, panels: Array, pieces: slice) -> Array:
        """What some pieces add to the convolution at each time. The weight is smooth between the lags `panels`."""
        first, last, _ = pieces.indices(len(self.terms))
        edges, terms = self.edges[first : last + 1], self.terms[first:last]
        if first >= last:
            return np.zeros((len(times), terms.shape[2]))
        # All is measured in lags, which keeps the digits of a weight that is singular at zero.
        ends = times[:, None] - edges
        low, high = np.maximum(ends[:, -1:], panels[0]), np.minimum(ends[:, :1], panels[-1])
        panels = panels[(panels > low.min()) & (panels < high.max())]
        joined = np.concatenate([ends, np.broadcast_to(panels, (len(times), len(panels)))], axis=1)
        order = np.argsort(joined, axis=1, kind="stable")
        cuts = np.minimum(np.maximum(np.take_along_axis(joined, order, axis=1), low), high)
        row, column = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        piece = np.clip(len(terms) - np.cumsum(order <= len(terms), axis=1)[row, column], 0, len(terms) - 1)
        half = (cuts[row, column + 1] - cuts[row, column])[:, None] / 2
        lags = cuts[row, column][:, None] + half * (1 + _GAUSS_NODES)
        share = (ends[row, piece][:, None] - lags) / np.diff(edges)[piece][:, None]
        parts = weight(lags) * half * _GAUSS_WEIGHTS
        moments = np.empty((len(times) * len(terms), terms.shape[1]))
        for power in range(terms.shape[1]):
            moments[:, power] = np.bincount(row * len(terms) + piece, parts.sum(axis=1), len(moments))
            parts *= share
        return moments.reshape(len(times), -1) @ terms.reshape(-1, terms.shape[2])
