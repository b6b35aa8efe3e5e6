import numpy as np
from numpy.typing import ArrayLike

class Shaped:
    shape: tuple[int, int, int]

class Field(Shaped):
    def __init__(
        self,
        shape: tuple[int, int, int],
        offset: ArrayLike,
        coefficients: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> None: ...
