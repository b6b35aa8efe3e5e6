from collections.abc import Sequence

import numpy as np

from hesimstats._kernels.batch import Shaped
from hesimstats._kernels.tallies import Tally
from hesimstats._kernels.waits import Wait

ROUND: int

class Exit:
    def __init__(self, wait: Wait, stream: int, less: Wait | None = None) -> None: ...

class State:
    def __init__(
        self,
        index: int,
        exits: Sequence[Exit],
        targets: Sequence[int],
        *,
        ages: bool,
        followed: bool,
        revisited: bool,
    ) -> None: ...

class Walk(Shaped):
    def __init__(
        self,
        shape: tuple[int, int, int],
        states: Sequence[State],
        tallies: Sequence[Tally],
        *,
        draw_keys: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray,
        limits: np.ndarray,
        bounds: np.ndarray,
        first_states: int | np.ndarray,
        horizon: float,
        most_jumps: int,
    ) -> None: ...
    def run(self) -> tuple[str, int, int, int, int] | None: ...
