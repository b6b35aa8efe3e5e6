"""Simulated stays as arrays: their history, who is where and when, and the frame of paths."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats._kernels.vector import SAME_TIME
from hesimstats.simulation.individual.roster import Block

# What a stay takes while the frame of paths is put together and sorted.
BYTES_PER_STAY = 150


class Stays(NamedTuple):
    """The stays in living states, each path's in the order they happened.

    `draw` and `path` are positions in a block, and `target` is -1 at the horizon.
    """

    draw: np.ndarray
    strategy: np.ndarray
    path: np.ndarray
    state: np.ndarray
    target: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def take(self, rows: Any) -> "Stays":
        """Return some of the stays."""
        return Stays(*(column[rows] for column in self))

    def visits(self, block: Block, state: int) -> np.ndarray:
        """Return the entries to a state so far, each stay included."""
        life = np.ravel_multi_index((self.draw, self.strategy, self.path), block.shape)
        order = np.argsort(life, kind="stable")
        entered = self.state[order] == state
        running = np.cumsum(entered)
        is_first = np.diff(life[order], prepend=-1) != 0
        counts = np.empty(len(life))
        counts[order] = running - np.maximum.accumulate(np.where(is_first, running - entered, 0))
        return counts

    def covering(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the range of sorted times that each stay covers: from its start, to its stop."""
        seen = reached(times)
        last = np.where(self.target < 0, len(times), np.searchsorted(seen, self.stop))
        return np.searchsorted(seen, self.start), last


def reached(times: Any) -> Any:
    """Return times by which a move has happened, even if rounding has put it just after them."""
    return times * (1 + SAME_TIME)


def running_total(
    cells: int, times: int, cell: np.ndarray, first: Any, last: Any, weight: np.ndarray
) -> np.ndarray:
    """Return the weight in each (cell, time), where each counts from `first` up to `last`."""
    start, size = cell * (times + 1), cells * (times + 1)
    changes = np.bincount(start + last, weight, size) - np.bincount(start + first, weight, size)
    # From the end, so that what is empty there is exactly 0.
    return np.cumsum(changes.reshape(cells, times + 1)[:, :0:-1], axis=1)[:, ::-1]


def among_the_dead(block: Block, stays: Stays) -> Stays:
    """Return the stays in dead states that follow those of the living, or that paths start in."""
    dead = np.isin(np.arange(block.states + 1), block.model._states.dead)
    deaths = stays.take(dead[stays.target])
    first_states = np.broadcast_to(block.first_states, block.shape)
    from_the_start = np.nonzero(dead[first_states])
    none = np.zeros(len(from_the_start[0]))
    parts = [
        deaths._replace(
            state=deaths.target, start=deaths.stop, target=np.full_like(deaths.state, -1)
        ),
        (*from_the_start, first_states[from_the_start], none.astype(int) - 1, none, none),
    ]
    return joined(parts)


def joined(parts: Iterable[tuple]) -> Stays:
    """Return some sets of stays as one."""
    return Stays(*map(np.concatenate, zip(*parts, strict=True)))


def occupancy(block: Block, stays: Stays, times: np.ndarray) -> np.ndarray:
    """Return the weight present, by (draw, strategy, group, state, time)."""
    every = joined([stays, among_the_dead(block, stays)])
    shape = (*block.shape[:2], block.groups, block.states)
    index = (every.draw, every.strategy, block.section.group[every.path], every.state)
    cell, weight = np.ravel_multi_index(index, shape), block.section.weight[every.path]
    present = running_total(int(np.prod(shape)), len(times), cell, *every.covering(times), weight)
    return present.reshape(*shape, len(times))


def labelled(block: Block, stays: Stays, first_row: int) -> tuple[np.ndarray, ...]:
    """Return stays with the run's rows and the model's patients in place of a block's positions."""
    section = block.section
    patient, replicate = section.patient[stays.path], section.replicate[stays.path]
    return stays.draw + first_row, stays.strategy, patient, replicate, *stays[3:]


def paths_frame(
    parts: list[tuple[np.ndarray, ...]], draws: np.ndarray, strategies: list, states: list
) -> pd.DataFrame:
    """Return the kept paths, by draw, strategy, patient and replicate, and then in order."""
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    parts.clear()
    life = np.ravel_multi_index(columns[:4], [c.max(initial=0) + 1 for c in columns[:4]])
    order = np.argsort(life, kind="stable")
    row, strategy, patient, replicate, state, target, start, stop = (c[order] for c in columns)
    frame = {
        "draw": draws[row],
        "strategy": pd.Categorical.from_codes(strategy, pd.Index(strategies)),
        "patient": patient,
        "replicate": replicate,
        "from": pd.Categorical.from_codes(state, pd.Index(states)),
        "to": pd.Categorical.from_codes(target, pd.Index(states)),
        "start": start,
        "stop": stop,
    }
    return pd.DataFrame(frame, copy=False)
