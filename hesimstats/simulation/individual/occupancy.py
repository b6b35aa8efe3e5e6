"""The share in each state at some times, from the moves that each task counted."""

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.accounts import running_shares
from hesimstats._memory import on_huge_pages
from hesimstats.simulation.individual.paths import Floats

# The weight that enters a state, less that which leaves, before each time and after the last.
Changes = NDArray[np.signedinteger]


class Occupancy:
    """Gathers a run's shares, by (draw, strategy, group, state, time).

    `totals` has each group's weight. If `is_split`, several tasks have paths of the same draw.
    """

    def __init__(self, shape: tuple[int, ...], totals: Floats, is_split: bool) -> None:
        self._shares, self._totals = on_huge_pages(shape), totals
        self._changes = np.zeros((*shape[:-1], shape[-1] + 1), np.int64) if is_split else None

    def add(self, rows: slice, groups: slice, changes: Changes) -> None:
        """Take one task's changes."""
        if self._changes is None:
            self._fill(rows, changes)
        else:
            self._changes[rows, :, groups] += changes

    def shares(self) -> Floats:
        """Return the shares, once every task has been added."""
        if self._changes is not None:
            self._fill(slice(None), self._changes)
        return self._shares

    def _fill(self, rows: slice, changes: Changes) -> None:
        shares, cells = self._shares[rows], changes.shape[0] * changes.shape[1]
        running_shares(
            changes.reshape(cells, *changes.shape[2:]),
            self._totals,
            shares.reshape(cells, *shares.shape[2:]),
        )
