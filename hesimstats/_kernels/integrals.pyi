import numpy as np

def fill_panels(
    weights: np.ndarray,
    s: np.ndarray,
    values: np.ndarray,
    only_positive: bool,
    panels: np.ndarray,
    error: np.ndarray,
    cut: np.ndarray,
) -> None: ...
def fill_starts(row: np.ndarray, panels: np.ndarray, start: np.ndarray) -> None: ...
def fill_values(
    first: np.ndarray,
    last: np.ndarray,
    panels: np.ndarray,
    start: np.ndarray,
    row: np.ndarray,
    root: np.ndarray,
    value: np.ndarray,
) -> None: ...
