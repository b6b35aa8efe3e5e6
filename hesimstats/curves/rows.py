"""Find the distinct cases among many, so that costly work is done once for each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def distinct_rows(arrays: Sequence[ArrayLike]) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the distinct combinations of broadcasting arrays, and each element's combination."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    size = int(np.prod(shape))
    codes, count = np.zeros(size, dtype=np.intp), min(size, 1)
    for array in arrays:
        if np.size(array) > 1 and count < size:
            own, levels = pd.factorize(np.ravel(array), use_na_sentinel=False)
            if len(levels) > 1:
                spread = np.broadcast_to(own.reshape(np.shape(array)), shape).ravel()
                codes, combinations = pd.factorize(codes * len(levels) + spread)
                count = len(combinations)
    example = np.empty(count, dtype=np.intp)
    example[codes] = np.arange(size)
    columns = [np.broadcast_to(array, shape).flat[example] for array in arrays]
    return columns, codes.reshape(shape)
