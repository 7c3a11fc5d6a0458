from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

class Stepper:
    t: float
    h: float
    rtol: float
    atol: float
    diffusion_radius: float
    longest: float
    overhead: float
    memory: Any
    reaction_radius: float
    taken: float
    steps: int
    rejected: int
    evaluations: int
    written: int
    culprit: int
    underflowed: int
    underflow_time: float
    stiff_steps: int
    def __init__(
        self,
        addresses: Mapping[str, int],
        constants: NDArray[np.float64],
        buffers: Sequence[NDArray[np.float64]],
        data: NDArray[np.float64],
        times: NDArray[np.float64],
        out: NDArray[np.float64],
        ladders: Sequence[Sequence[tuple[int, float]]],
        passes: Callable[[int, int], NDArray[Any]],
        threads: int,
        progress: Callable[[float], None] | None,
    ) -> None: ...
    def make_implicit(
        self, linearise: int, slopes: NDArray[np.float64], faces: NDArray[np.float64], inverses: NDArray[np.float64]
    ) -> None: ...
    def serve(self, thread: int) -> None: ...
    def dismiss(self) -> None: ...
    def place(self, role: int) -> int: ...
    def guard(self, field: int, guarded: bool) -> None: ...
    def set_decay(self, field: int, by_row: float, by_cell: float) -> None: ...
    def sweep(self) -> None: ...
    def begin(self, earliest: float, latest: float) -> None: ...
    def advance(self, stop: float, most_steps: int) -> int: ...
    def march(self, last_step: int) -> int: ...
