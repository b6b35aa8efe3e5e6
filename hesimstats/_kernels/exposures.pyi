from collections.abc import Sequence

import numpy as np

from hesimstats._kernels.batch import Field
from hesimstats._kernels.tallies import Tally

class Meter: ...

class Years(Meter):
    def __init__(
        self,
        state: int,
        factor: Field | None,
        low: Field | None = None,
        high: Field | None = None,
        from_entry: bool = False,
    ) -> None: ...

class Moves(Meter):
    def __init__(self, state: int, factor: Field | None, winner: int) -> None: ...

class Presence(Meter):
    def __init__(self, state: int, factor: Field | None, time: float) -> None: ...

class Exposures(Tally):
    sums: np.ndarray
    timed: np.ndarray
    def __init__(
        self,
        shape: tuple[int, int, int],
        groups: int,
        states: int,
        meters: Sequence[Meter],
        schedules: Sequence[tuple[np.ndarray, np.ndarray]],
        intervals: np.ndarray | None = None,
    ) -> None: ...
