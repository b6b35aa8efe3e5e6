from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.interpreter import Machine, Routine, Step

class Tally(Step): ...
class Transfer(Step): ...
class Record(Step): ...

class Rows:
    def __init__(self, width: int) -> None: ...
    def array(self) -> NDArray[np.float64]: ...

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

def running_shares(
    changes: NDArray[np.signedinteger], totals: NDArray[np.float64], out: NDArray[np.float64]
) -> None: ...
