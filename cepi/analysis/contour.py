"""Counting characteristic roots by the argument principle, with the known ones divided out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cepi.analysis.characteristic import Characteristic
from cepi.analysis.panels import Complex

_QUARTERS = np.arange(5) / 4
_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)


class OnContour(ArithmeticError):
    """A root lies on the path, as far as rounding can tell."""


class TooLong(ArithmeticError):
    """Following the path would take more evaluations than were allowed."""


def deflated(block: Characteristic, z: Complex, known: Complex) -> tuple[Complex, Complex]:
    """The logarithm of the determinant over the product of (z - root), and its derivative."""
    value, slope = block.log_determinant(z)
    with np.errstate(all="ignore"):
        for first in range(0, len(known), 32):
            offsets = z[:, None] - known[first : first + 32]
            value = value - np.log(abs(offsets)).sum(axis=1) - 1j * np.angle(offsets).sum(axis=1)
            slope = slope - (1 / offsets).sum(axis=1)
    return value, slope


class Trace(NamedTuple):
    turn: float  # The change of the argument along the path.
    points: Complex
    slopes: Complex


def trace(block: Characteristic, path: Complex, known: Complex, budget: float) -> Trace:
    """Follow the argument along a polygon, dividing its sides until values and derivatives tell the same story."""
    values, slopes = deflated(block, path, known)
    z, values, slopes = path[None], values[None], slopes[None]
    turn, seen, budget = 0.0, [(path, slopes[0])], budget + 10 * len(path)
    with np.errstate(all="ignore"):
        while True:
            steps = z[:, 1:] - z[:, :-1]
            expected = steps * (slopes[:, 1:] + slopes[:, :-1]) / 2
            surprise = values[:, 1:] - values[:, :-1] - expected
            surprise -= 2j * np.pi * np.rint(surprise.imag / (2 * np.pi))
            smooth = (abs(surprise) < 0.4) & (abs(steps * (slopes[:, 1:] - slopes[:, :-1])) < 1.5)
            turn += (expected + surprise).imag[smooth].sum()
            if smooth.all():
                return Trace(turn, *map(np.concatenate, zip(*seen, strict=True)))
            row, column = np.nonzero(~smooth)
            starts, steps = z[row, column], steps[row, column]
            budget -= 3 * len(row)
            if budget < 0:
                raise TooLong
            if (abs(steps) <= 1e-13 * abs(starts) + 1e-15 / block.memory).any():
                raise OnContour
            z = starts[:, None] + steps[:, None] * _QUARTERS
            inner = z[:, 1:-1].ravel()
            fresh = deflated(block, inner, known)
            seen.append((inner, fresh[1]))
            values, slopes = (
                np.concatenate([old[row, column, None], new.reshape(-1, 3), old[row, column + 1, None]], axis=1)
                for old, new in zip((values, slopes), fresh, strict=True)
            )


def _side(block: Characteristic, start: complex, stop: complex) -> Complex:
    """Points from start to stop, close enough to follow exp(-z * memory)."""
    count = 24 + int(1.2 * abs((stop - start).imag) * block.memory)
    return start + (stop - start) / count * np.arange(count + 1)


def _line(block: Characteristic, top: complex) -> Complex:
    """Points from the top down to the real axis."""
    if block.ages is None:
        return _side(block, top, complex(top.real))
    # A density's long memory shows less and less as the frequency rises. Where it does, the derivative tells.
    scaled = math.asinh(top.imag * block.memory / 12)
    return top.real + 1j * top.imag * np.sinh(np.linspace(scaled, 0, 24 + int(12 * scaled))) / math.sinh(scaled)


def missing_right_of(
    block: Characteristic, sigma: float, height: float, known: Complex, budget: float
) -> tuple[int, Trace]:
    """How many roots with Re z > sigma are not among the known ones. `height` is the block's own for this sigma.

    Above that height the diagonal dominates, so the argument's change from the far right is known in closed form, and
    by symmetry only the way down to the real axis has to be followed.
    """
    top = complex(sigma, height)
    pivots = block.pivots(top)
    relative = block(np.array([top]))[0][0] / pivots[:, None]
    spectrum = relative.diagonal() if len(block) == 1 else np.linalg.eigvals(relative)
    angle = np.angle(np.concatenate([pivots, spectrum])).sum() - np.angle(top - known).sum()
    line = trace(block, _line(block, top), known, budget)
    count = (angle + line.turn) / math.pi
    if not abs(count - np.rint(count)) < 0.01:
        raise OnContour
    return round(count), line


def missing_inside(block: Characteristic, low: complex, high: complex, known: Complex) -> int:
    """How many roots in the rectangle with these corners are not among the known ones."""
    corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]
    path = np.concatenate([_side(block, corners[k], corners[k + 1])[:-1] for k in range(4)] + [np.array([low])])
    return round(trace(block, path, known, 1e6).turn / (2 * math.pi))


def inside_circle(block: Characteristic, centre: complex, radius: float, others: Complex) -> Complex | None:
    """All the roots in a small circle, from their power sums; None if another root is too close to it.

    Newton's method finds a multiple root only to a root of the rounding. This finds it to the rounding.
    """
    terms = deflated(block, centre + radius * _CIRCLE, others)[1] * radius * _CIRCLE
    total = terms.mean()
    if not abs(total - np.rint(total.real)) < 1e-7 or total.real < -0.5:
        return None
    count = round(total.real)
    if not count:
        return np.empty(0, dtype=complex)
    mean = (terms * _CIRCLE).mean() / count
    sums = [(terms * (_CIRCLE - mean) ** power).mean() for power in range(count + 1)]
    if not centre.imag:
        mean, sums = mean.real, [value.real for value in sums]
    noise = 1e-12 + 30 * abs(total - count)
    if all(abs(value) < noise * count for value in sums[2:]):
        return np.full(count, centre + radius * mean, dtype=complex)
    coefficients = [1.0]  # By Newton's identities.
    for k in range(1, count + 1):
        coefficients.append(-sum(coefficients[k - j] * sums[j] for j in range(1, k + 1)) / k)
    return centre + radius * (mean + np.roots(coefficients).astype(complex))
