import numpy as np

STAYING: int
PRESENT: int
EXITS: int
INSTANT: float

def fill_lines(
    cumhaz: np.ndarray,
    u: np.ndarray,
    cell_of: np.ndarray,
    wait: np.ndarray,
    wait_exit: np.ndarray,
    lines: np.ndarray,
    on_node: np.ndarray,
) -> None: ...
def march(
    stays: list[tuple[np.ndarray, ...]], start: np.ndarray, occupancy: np.ndarray
) -> bool: ...
