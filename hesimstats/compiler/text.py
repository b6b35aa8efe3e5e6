"""Text travels through a program as a number that no model would hold."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_texts: dict[float, Any] = {}


def as_numbers(values: Any) -> NDArray[np.float64]:
    """Return an array as floats, with a code for each piece of text."""
    values = np.asarray(values)
    if values.dtype != object:
        return values.astype(float, copy=False)
    codes = {item: _code(item) for item in set(values.flat)}
    return np.array([codes[item] for item in values.flat]).reshape(values.shape)


def _code(item: Any) -> float:
    if isinstance(item, float | int):
        return float(item)
    digest = hashlib.blake2b(str(item).encode(errors="replace"), digest_size=6).digest()
    code = -(2.0**1000) * (1 + int.from_bytes(digest, "little") * 2.0**-48)
    _texts[code] = item
    return code


def as_written(value: float) -> Any:
    """Return the text that a number is the code of, or else the number."""
    return _texts.get(value, value)


def with_text(values: NDArray[np.float64]) -> NDArray[Any]:
    """Return some numbers, with its text in place of each code."""
    if not values.min() <= -(2.0**1000) or not _texts.keys() & values.tolist():
        return values
    return np.array([*map(as_written, values.tolist())], dtype=object)
