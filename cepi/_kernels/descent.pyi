import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def clipped_step(values: _Array, gradient: _Array, step: float, low: float, high: float, out: _Array) -> None: ...
def products(old: _Array, new: _Array, before: _Array, after: _Array) -> list[float]: ...
