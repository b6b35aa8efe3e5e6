import numpy as np

WHOLE_WIN: float

def add_envelopes(
    cost: np.ndarray, effect: np.ndarray, grid: np.ndarray, steps: np.ndarray
) -> None: ...
