import numpy as np

from hesimstats._kernels.batch import Shaped

class Tally(Shaped):
    def __init__(self, shape: tuple[int, int, int], groups: int, states: int) -> None: ...

class Occupancy(Tally):
    def __init__(
        self, shape: tuple[int, int, int], times: np.ndarray, totals: np.ndarray, out: np.ndarray
    ) -> None: ...

class Recorder(Tally):
    def stays(self) -> tuple[np.ndarray, ...]: ...
