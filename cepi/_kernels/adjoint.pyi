import numpy as np
from numpy.typing import NDArray

from cepi._kernels.convolution import Memory

_Array = NDArray[np.float64]

class Sweeps:
    def __init__(
        self, constants: _Array, table: NDArray[np.uintp], frames: _Array, stretch: _Array, saved: _Array
    ) -> None: ...
    def forward(self, step: int, finish: int, memory: Memory) -> int: ...
    def backward(
        self,
        replay: int,
        step_back: int,
        finish_back: int,
        memory: Memory,
        weights: _Array,
        row_weights: _Array,
        record: _Array,
        row_record: _Array,
    ) -> None: ...
