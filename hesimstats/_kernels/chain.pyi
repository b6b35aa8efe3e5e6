from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

class Chain:
    def __init__(self, moves: ArrayLike, depths: ArrayLike, singly: bool = False) -> None: ...
    def advance(
        self,
        probabilities: list[np.ndarray],
        current: np.ndarray,
        elapsed: int,
        summed: np.ndarray,
        weights: np.ndarray,
        sums: np.ndarray,
        occupancy: dict[int, np.ndarray],
        tunnels: dict[int, np.ndarray],
        flows: dict[int, np.ndarray],
        weighted: list[tuple[int, np.ndarray, np.ndarray]],
        rounding: float,
        prepare: Callable[[int, int, int], None] | None = None,
    ) -> int: ...
