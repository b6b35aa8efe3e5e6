"""Discounted time, and the grids on which smooth values are integrated."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

DEFAULT_STEP = 0.25
# It stands in for 0. As a power of two, it cancels without rounding.
_SMALLEST_FORCE = 2.0**-300


class Schedule:
    """A force of discount that steps at `starts`: ``forces[draw or 0, step]``."""

    def __init__(self, starts: np.ndarray, forces: Sequence[np.ndarray]) -> None:
        self.starts, self.lengths = starts, np.diff(starts, append=np.inf)
        self.forces = np.stack(np.broadcast_arrays(*map(np.ravel, forces)), axis=1)
        self.is_flat = len(starts) == 1 and not self.forces.any()

    def _steps(self, draw: Any, t: Any) -> list[tuple[Any, Any]]:
        """Return each force, with the years for which it has applied by time t."""
        row = draw if len(self.forces) > 1 else 0
        return [
            (self.forces[row, k], np.clip(t - start, 0.0, length))
            for k, (start, length) in enumerate(zip(self.starts, self.lengths, strict=True))
        ]

    def factor(self, draw: Any, t: Any) -> np.ndarray:
        """Return the discount factor."""
        if self.is_flat:
            return np.ones(np.shape(t))
        return np.exp(sum(-force * years for force, years in self._steps(draw, t)))

    def annuity(self, draw: Any, t: Any) -> np.ndarray:
        """Return the discounted years from time 0 to t."""
        if self.is_flat:
            return t
        total: Any = 0.0
        factor: Any = 1.0
        for (force, years), length in zip(self._steps(draw, t), self.lengths, strict=True):
            force = np.maximum(force, _SMALLEST_FORCE)
            total = total + np.expm1(-force * years) * (-factor / force)
            factor = factor * np.exp(-force * length) if length < np.inf else factor
        return total


@cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def cut_at(edges: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut intervals at the sorted edges. Return each piece's interval, and its two ends."""
    padded = np.concatenate([[-np.inf], edges, [np.inf]])
    first = np.searchsorted(edges, low, side="right")
    counts = np.maximum(np.searchsorted(edges, high, side="left") - first, 0) + 1
    owner = np.repeat(np.arange(len(low)), counts)
    cell = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    return owner, np.maximum(padded[cell], low[owner]), np.minimum(padded[cell + 1], high[owner])


def grid(end: float, step: float) -> np.ndarray:
    """Return edges from 0 to beyond `end`, a step apart for 200 years and then ever wider."""
    count = min(int(end / step) + 1, int(200 / step) + 1)
    even = step * np.arange(count + 1)
    further = int(np.ceil(np.log(max(end / even[-1], 1.0)) * count)) + (end >= even[-1])
    return np.concatenate([even, even[-1] * np.exp(np.arange(1, further + 1) / count)])
