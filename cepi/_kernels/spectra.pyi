import numpy as np
from numpy.typing import NDArray

_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]

def log_determinants(values: _Complex, slopes: _Complex) -> tuple[_Complex, _Complex]: ...
def transfer(
    points: _Complex, panel_lengths: _Real, carried: _Real, series: _Real, start: _Real, forced: bool
) -> _Complex: ...
