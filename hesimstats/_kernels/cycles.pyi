import numpy as np
from numpy.typing import ArrayLike

def weighted_sum(series: np.ndarray, weights: np.ndarray) -> np.ndarray: ...
def pool(values: np.ndarray, weights: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None: ...
def partition(
    cumhazes: list[np.ndarray], reached: list[np.ndarray], out: np.ndarray, excess: np.ndarray
) -> None: ...

class Chain:
    def __init__(self, moves: ArrayLike, depths: ArrayLike) -> None: ...
    def advance(
        self,
        probabilities: list[np.ndarray],
        current: np.ndarray,
        elapsed: int,
        occupancy: np.ndarray,
        flows: dict[int, np.ndarray],
        tunnels: dict[int, np.ndarray],
        rounding: float,
    ) -> int: ...
