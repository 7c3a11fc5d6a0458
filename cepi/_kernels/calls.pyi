import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def prepared(prepare: int, template: _Array, numbers: _Array) -> _Array: ...
def rates(function: int, outputs: int, constants: _Array, times: _Array, states: _Array, reads: _Array) -> _Array: ...
