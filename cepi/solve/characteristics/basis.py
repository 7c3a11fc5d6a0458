"""Polynomials of degree 7 on [0, 1], and the matrices of the upwind Galerkin scheme on them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.float64]

SIZE = 8
_ROOTS, _GAUSS_WEIGHTS = legendre.leggauss(SIZE)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _GAUSS_WEIGHTS / 2
TO_VALUES = legendre.legvander(_ROOTS, SIZE - 1)
TO_LEGENDRE = np.linalg.inv(TO_VALUES)
_AT_START, _AT_END = legendre.legvander([-1.0, 1.0], SIZE - 1) @ TO_LEGENDRE

# Two points just inside the ends show a step that lies beyond the outermost nodes.
_PROBES = np.concatenate([NODES, [1e-9, 1 - 1e-9]])
_MISSES = np.zeros((SIZE + 2, 3))
_MISSES[:SIZE, 0] = TO_LEGENDRE[-1]
_MISSES[:, 1:] = 0.3 * np.vstack([(legendre.legvander(2 * _PROBES[SIZE:] - 1, SIZE - 1) @ TO_LEGENDRE).T, -np.eye(2)])
_MOST_CELLS = 50_000
_MOST_HALVINGS = 60


@functools.cache
def packed() -> Array:
    """The struct `Basis` of src_c/age_run.pxd."""
    slope = 2 * TO_VALUES[:, :-1] @ legendre.legder(np.eye(SIZE)) @ TO_LEGENDRE
    lift = _AT_START / WEIGHTS
    # u' = f with u(0) = g becomes derivative @ u = f + lift * g.
    upwind = np.outer(lift, _AT_START)
    derivative = slope + upwind
    values, vectors = np.linalg.eig(derivative)
    values, vectors = values[values.imag > 0], vectors[:, values.imag > 0]
    from_modes = np.stack([vectors.real, vectors.imag], axis=2).reshape(SIZE, SIZE)
    to_modes = np.linalg.inv(from_modes)

    # A triangle is a square with one side squeezed to a point. Nothing flows through that side.
    opening, closing, same = NODES[:, None] * slope, (1 - NODES[:, None]) * slope + upwind, np.eye(SIZE)
    inflow = np.kron(opening, same) + np.kron(same, closing)
    outflow = np.kron(closing, same) + np.kron(same, opening)
    solutions = [
        np.linalg.solve(inflow, np.hstack([np.kron(np.diag(NODES), same), np.kron(same, lift[:, None])])).T,
        np.linalg.solve(outflow, np.hstack([np.kron(np.diag(1 - NODES), same), np.kron(lift[:, None], same)])).T,
    ]
    integration = np.linalg.inv(derivative + np.arange(16)[:, None, None] / 4 * same)
    parts = [
        NODES, WEIGHTS, _AT_START, _AT_END, lift, np.column_stack([values.real, values.imag]),
        TO_LEGENDRE, TO_LEGENDRE.T, TO_VALUES.T, derivative, derivative.T, integration,
        to_modes, to_modes.T, from_modes, from_modes.T, inflow, outflow, *solutions,
    ]  # fmt: skip
    flat = np.concatenate([part.ravel() for part in parts])
    room = np.empty(flat.size + SIZE)
    aligned = room[-room.ctypes.data % 64 // 8 :][: flat.size]  # A vector load is slower across a cache line.
    aligned[:] = flat
    return aligned


class Cells(NamedTuple):
    """Some functions on some intervals."""

    left: Array
    right: Array
    values: Array  # (functions, cells, nodes)
    size: Array  # (functions, cells)
    miss: Array  # (functions, cells): an estimate of the error of the polynomial.


def sampled(functions: Callable[[Array], Array], left: Array, right: Array) -> Cells:
    """`functions(points)` has the shape ``(functions, *points.shape)``. One that is nowhere finite misses nothing."""
    values = functions(left[:, None] + (right - left)[:, None] * _PROBES)
    finite = np.isfinite(values)
    known = values if finite.all() else np.where(finite, values, 0.0)
    size = np.abs(known[..., :SIZE]).max(axis=2)
    with np.errstate(over="ignore", invalid="ignore"):
        miss = np.fmin(np.abs(known @ _MISSES).max(axis=2), np.where(size > 0, size, np.inf))
    return Cells(left, right, values[..., :SIZE], size, miss)


def resolved(functions: Callable[[Array], Array], cells: Cells, rough: Callable[[Cells], NDArray[np.bool_]]) -> Cells:
    """The cells, halved until none is `rough` for any function or halving can go no further."""
    done, count = [], len(cells.left)
    for _ in range(_MOST_HALVINGS):
        left, right = cells[:2]
        split = rough(cells).any(axis=0) & (right - left > 1e-11 * np.maximum(np.abs(left), np.abs(right)))
        count += int(split.sum())
        if not split.any() or count > _MOST_CELLS:
            break
        done.append(Cells(left[~split], right[~split], *(part[:, ~split] for part in cells[2:])))
        middle = (left[split] + right[split]) / 2
        cells = sampled(functions, np.concatenate([left[split], middle]), np.concatenate([middle, right[split]]))
    if not done:
        return cells
    left, right, *rest = (
        np.concatenate(parts, axis=min(parts[0].ndim - 1, 1)) for parts in zip(*done, cells, strict=True)
    )
    order = np.argsort(left)
    return Cells(left[order], right[order], *(part[:, order] for part in rest))


def sharp_features(functions: Callable[[Array], Array], edges: Array, tolerance: float) -> Array:
    """Points that fence in whatever the functions do on a finer scale than the cells between the edges."""
    coarse = sampled(functions, edges[:-1], edges[1:])
    # What lies far ahead is left out, since a function may grow without bound.
    ahead = np.minimum(np.arange(len(edges) - 1) + 2, len(edges) - 2)
    slight = 0.01 * tolerance * np.maximum.accumulate(coarse.size, axis=1)[:, ahead]

    def rough(cells: Cells) -> NDArray[np.bool_]:
        home = np.searchsorted(edges, cells.left, "right") - 1
        share = (cells.right - cells.left) / (edges[home + 1] - edges[home])
        return (cells.miss > 1e-4 * cells.size) & (cells.miss * share > slight[:, home] + 1e-290)

    fine = resolved(functions, coarse, rough)
    if fine is coarse:
        return np.empty(0)
    halved = ~(np.isin(fine.left, edges) & np.isin(fine.right, edges))
    return np.union1d(fine.left[halved], fine.right[halved])
