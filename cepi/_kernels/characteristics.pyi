from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def solve(problem: Any, progress: Callable[[float], None] | None) -> tuple[Any, ...]: ...
def sample(pieces: _Array, counts: _Array, stride: int, density: int, basis: _Array, ages: _Array) -> _Array: ...
