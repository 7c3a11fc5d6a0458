from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Mask = NDArray[np.bool_]
_Totals = tuple[_Array, _Array, _Array]

class Function:
    def __init__(self, address: int, owners: Sequence[int], columns: Sequence[int]) -> None: ...

def equilibrate(rates: _Array, sizes: _Array) -> tuple[_Array, float]: ...

class Equations:
    def __init__(
        self,
        balance: Function,
        contents: Function,
        cell: Function,
        constants: _Array,
        n: int,
        d: int,
        m: int,
        inputs: NDArray[np.intc],
        scheme: _Array,
        edges: _Array,
        max_age: float,
        linear: bool,
    ) -> None: ...
    def at(self, y: _Array, active: _Mask, totals: _Totals) -> tuple[_Array, _Array]: ...
    def solve(
        self,
        starts: _Array,
        free: NDArray[np.intc],
        active: _Mask,
        totals: _Totals,
        known: _Array,
        logarithmic: bool,
        tolerance: float,
    ) -> _Array: ...
    def profiles(self, y: _Array, active: _Mask, totals: _Totals, stop: float) -> _Array | None: ...
