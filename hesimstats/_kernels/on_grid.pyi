import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.interpreter import Routine

class OnGrid:
    def __init__(
        self, routine: Routine, arrays: list[NDArray[np.float64]], outputs: int
    ) -> None: ...
    def run(
        self, first_row: int = 0, widths: NDArray[np.intp] | None = None, watch: bool = False
    ) -> NDArray[np.intp]: ...
    def run_at(self, first_row: int, points: NDArray[np.intp]) -> None: ...
