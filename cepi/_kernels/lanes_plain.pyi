from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

width: int

class Lanes:
    def __init__(
        self, sizes: dict[str, int], functions: dict[str, int], tables: dict[str, NDArray], options: dict[str, Any]
    ) -> None: ...
    def run(
        self, values: NDArray[np.float64], first: int, finished: NDArray[np.bool_], progress: Callable[[float], None]
    ) -> int: ...
