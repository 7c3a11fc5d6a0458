from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

class Memory:
    width: int
    work: int
    def __init__(self, pieces: Sequence[tuple], vectors: int) -> None: ...

def convolve(memory: Memory, values: NDArray[np.float64]) -> NDArray[np.float64]: ...
