"""Stabilised Runge-Kutta schemes, written as the passes over the grid that src_c/wavefront.pxd runs.

A scheme of s stages is stable while the step times the spectral radius is below its reach, which grows as s squared.
"""

from __future__ import annotations

import functools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

PASS = np.dtype(
    [(name, np.intc) for name in ("kind", "level", "out", "base", "plus", "minus", "slope", "unused")]
    + [(name, np.float64) for name in ("keep", "mix", "push", "theta")]
)
STAGE, BLEND, SURVEY = range(3)
BUFFERS = 7
OLD, NEW, OLD_SLOPE, NEW_SLOPE, *_SCRATCH = range(BUFFERS)
FOURTH, SECOND = range(2)

Ladder = tuple[tuple[int, float], ...]  # (stages, reach), ascending.

_ESTIMATE_SHARE = 0.003  # Of h^4 y''''. It puts the global error of an outbreak at about a tenth of the tolerance.
_CHEBYSHEV_DAMPING = 2.0  # Far above the customary 2/13, which lets ripples run ahead of a front.
_MOST_CHEBYSHEV_STAGES = 1000


class _Passes:
    """Collects the passes of one step, and keeps track of the time that each buffer stands for."""

    def __init__(self) -> None:
        self.rows: list[tuple] = []
        self._level = -1
        self._theta = dict.fromkeys(range(BUFFERS), 0.0)

    def stage(self, out: int, base: int, push: float, mix: float = 0.0, other: int | None = None) -> None:
        """``out = base + mix (other - base) + push h F(base)``."""
        other, theta = base if other is None else other, self._theta[base]
        self._level += 1
        self.rows.append((STAGE, self._level, out, base, other, 0, 0, 0, 1.0, mix, push, theta))
        self._theta[out] = theta + mix * (self._theta[other] - theta) + push

    def slope(self, out: int, base: int) -> None:
        """``out = F(base)``, at the start or the end of the step."""
        self._level += 1
        self.rows.append((STAGE, self._level, out, base, base, 0, 0, 0, 0.0, 0.0, 0.0, float(base == NEW)))

    def blend(
        self, out: int, base: int | None, mix: float, plus: int, minus: int, push: float = 0.0, slope: int = OLD_SLOPE
    ) -> None:
        """``out = base + mix (plus - minus) + push h slope``."""
        keep, base = (0.0, plus) if base is None else (1.0, base)
        self.rows.append((BLEND, self._level, out, base, plus, minus, slope, 0, keep, mix, push, 0.0))
        self._theta[out] = self._theta[base] + mix * (self._theta[plus] - self._theta[minus]) + push

    def wait(self) -> None:
        """Let the last stage finish with a row's neighbours before what follows overwrites its input."""
        self._level += 1

    def surveyed(self, error: int) -> NDArray[Any]:
        self.rows.append((SURVEY, self._level, error, NEW, OLD, 0, 0, 0, 0.0, 0.0, 0.0, 1.0))
        return np.array(self.rows, PASS)


@functools.cache
def _tables() -> dict[int, dict[str, Any]]:
    """The fourth-order schemes by their stages. tools/stabilised_schemes.py constructs them."""
    schemes = json.loads(Path(__file__).with_name("fourth_order.json").read_text())
    return {len(scheme["recurrence"]) + 4: scheme for scheme in schemes}


def fourth_order_ladder(rtol: float) -> Ladder:
    """The schemes whose rounding errors, which grow as the fifth power of the reach, stay below the tolerance."""
    most = max((1.5e18 * rtol) ** 0.2, 9)
    return tuple((stages, table["reach"]) for stages, table in _tables().items() if table["reach"] <= most)


@functools.cache
def second_order_ladder() -> Ladder:
    counts = sorted({round(count) for count in np.geomspace(3, _MOST_CHEBYSHEV_STAGES, 56)})
    return tuple((stages, (1 + shift) / scale) for stages in counts for shift, scale in [_chebyshev_map(stages)])


@functools.cache
def passes(family: int, stages: int) -> NDArray[Any]:
    """The passes of a scheme. They are kept for good, since the kernel holds their address."""
    if stages == 1:
        step = _Passes()
        step.stage(NEW, OLD, 1.0)
        return step.surveyed(NEW)
    return _fourth_order(_tables()[stages]) if family == FOURTH else _second_order(stages)


def _fourth_order(table: dict[str, Any]) -> NDArray[Any]:
    step, (current, spare, last) = _Passes(), _SCRATCH
    step.slope(OLD_SLOPE, OLD)
    step.blend(current, OLD, 0.0, OLD, OLD, table["recurrence"][0][1])
    previous = OLD
    for momentum, push in table["recurrence"][1:]:
        step.stage(spare, current, push, -momentum, previous)
        previous, current, spare = current, spare, current

    # The finishing stages are written in terms of earlier stages, not of their slopes, so that no slope is stored.
    tableau = np.zeros((4, 4))
    tableau[np.tril_indices(4)] = table["finish"]
    slopes = np.linalg.inv(tableau)
    values = [current, NEW_SLOPE, spare, last, NEW]
    for k in range(4):
        later = tableau[k, :k] @ slopes[:k, :k]
        weights = [1 - later.sum(), *later]
        step.stage(values[k + 1], values[k], tableau[k, k], weights[0] if k else 0.0, current)
        for j in range(1, k):
            step.blend(values[k + 1], values[k + 1], weights[j], values[j], values[k])

    share = _ESTIMATE_SHARE * (1 + 60 / (len(table["recurrence"]) + 4) ** 2)  # With few stages the error is larger.
    first, increment, *middle, final = share * np.array(table["estimator"])
    weights, error = np.array(middle) @ slopes, spare
    step.wait()
    step.blend(error, None, weights[1], values[2], current, first)
    step.blend(error, error, weights[0], values[1], current)
    step.blend(error, error, weights[2], values[3], current)
    step.blend(error, error, weights[3], values[4], current)
    step.slope(NEW_SLOPE, NEW)
    step.blend(error, error, increment, current, OLD, final, NEW_SLOPE)
    return step.surveyed(error)


def _chebyshev_map(stages: int) -> tuple[float, float]:
    """The stability function is a Chebyshev polynomial in ``shift + scale z``."""
    shift = 1 + _CHEBYSHEV_DAMPING / stages**2
    _, first, second = _chebyshev(stages, shift)
    return shift, first / second


def _chebyshev(degree: int, x: float) -> tuple[float, float, float]:
    """T and its first two derivatives, for x > 1."""
    angle = math.acosh(x)
    value, first = math.cosh(degree * angle), degree * math.sinh(degree * angle) / math.sinh(angle)
    return value, first, (degree**2 * value - x * first) / math.sinh(angle) ** 2


def _second_order(stages: int) -> NDArray[Any]:
    """RKC, of Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88 (1998)."""
    shift, scale = _chebyshev_map(stages)
    b = [second / first**2 for _, first, second in (_chebyshev(max(j, 2), shift) for j in range(stages + 1))]
    step, (current, spare, error) = _Passes(), _SCRATCH
    step.slope(OLD_SLOPE, OLD)
    step.blend(current, OLD, 0.0, OLD, OLD, b[1] * scale)
    previous = OLD
    for j in range(2, stages + 1):
        out = NEW if j == stages else spare
        mu, nu, push = 2 * shift * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * scale * b[j] / b[j - 1]
        step.stage(out, current, push, nu, previous)
        step.blend(out, out, 1 - mu - nu, OLD, current, (b[j - 1] * _chebyshev(j - 1, shift)[0] - 1) * push)
        previous, current, spare = current, out, current
    step.slope(NEW_SLOPE, NEW)
    step.blend(error, None, 0.8, OLD, NEW, 0.4)
    step.blend(error, error, 0.0, OLD, OLD, 0.4, NEW_SLOPE)
    return step.surveyed(error)
