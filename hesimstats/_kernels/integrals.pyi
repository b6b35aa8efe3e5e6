import numpy as np

def fill_product(matrix: np.ndarray, values: np.ndarray, product: np.ndarray) -> None: ...
def fill_starts(row: np.ndarray, panels: np.ndarray, start: np.ndarray) -> None: ...
def fill_values(
    first: np.ndarray,
    panels: np.ndarray,
    start: np.ndarray,
    row: np.ndarray,
    t: np.ndarray,
    value: np.ndarray,
) -> None: ...
