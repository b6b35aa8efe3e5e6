from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.interpreter import Machine, Routine

class Stage:
    def __init__(
        self,
        shared: Routine | None,
        routine: Routine,
        targets: list[int],
        waits: bool = False,
        recurs: bool = False,
    ) -> None: ...

class Walker:
    def __init__(
        self,
        machine: Machine,
        stages: Sequence[Stage | None],
        inputs: Sequence[NDArray[np.float64]],
        strategies: int,
        draw_keys: NDArray[np.uint64],
        labels: NDArray[np.uint64],
        bounds: NDArray[np.intp],
        cleared: int,
    ) -> None: ...
    def run(self) -> tuple[int, int, int, int] | None: ...
