"""Evaluating a wide graph at a few samples, with one NumPy call for all the like operations at each depth."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from cepi.compiler.evaluate import Tape
from cepi.compiler.graph import Node


class LayeredTape(Tape):
    """A tape whose `stacked` holds every node at every sample, so it suits many nodes and few samples."""

    def __init__(self, roots: Iterable[Node]) -> None:
        super().__init__(roots)
        depths = [0] * len(self._blank)
        groups: dict[tuple, list[list[int]]] = {}
        for target, function, sources in self._steps:
            depths[target] = 1 + max(depths[source] for source in sources)
            groups.setdefault((depths[target], function), []).append([target, *sources])
        self._layers = [(key[1], np.transpose(groups[key])) for key in sorted(groups, key=lambda key: key[0])]
        self._literals = np.array([0.0 if value is None else value for value in self._blank])

    def stacked(self, shape: tuple[int, ...], /, **inputs: Any) -> np.ndarray:
        values = np.empty((len(self._literals), *shape))
        values.T[...] = self._literals
        for target, kind, index in self._inputs:
            values[target] = inputs[kind] if kind in ("time", "age", "lag") else inputs[kind][index]
        with np.errstate(all="ignore"):
            for function, (targets, *sources) in self._layers:
                values[targets] = function(*(values[source] for source in sources))
        return values[self._roots]
