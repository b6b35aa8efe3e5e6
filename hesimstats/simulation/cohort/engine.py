"""Runs a model with cycles over blocks of draws, patients and time, each of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hesimstats._kernels.cycles import pool
from hesimstats.quantities.scope import Flags, merge_flags
from hesimstats.simulation.cohort.block import Block, Clock
from hesimstats.simulation.cohort.cycles import Window
from hesimstats.simulation.cohort.valuation import Valuation
from hesimstats.simulation.engine import Tallies

if TYPE_CHECKING:
    from hesimstats.simulation.cohort.cycle_model import CycleModel

# Points (of time and tunnel) in a window, and in any one array of a block.
_WINDOW_POINTS = 2**15
_BLOCK_POINTS = 2**19
# The same, over all of a block's states and moves.
_BLOCK_TOTAL = 2**22


@dataclass
class _Patients:
    """Some distinct patients: an example's row, its group, and the weight of all like it."""

    rows: np.ndarray
    groups: np.ndarray
    weights: np.ndarray

    def add(self, values: np.ndarray, out: np.ndarray) -> None:
        pool(values, self.weights, self.groups, out)


class CycleEngine:
    """A `BlockEngine` whose parts are sets of distinct patients."""

    def __init__(self, model: "CycleModel", details: frozenset[str]) -> None:
        self.model, self.details = model, details
        cycles, population, states = model._cycles, model._population, model._states
        tunnels = max(*model._tunnels, 1)
        span = min(max(_WINDOW_POINTS // tunnels, 8), cycles.count)
        self.windows = [
            Window(cycles, start, min(start + span, cycles.count))
            for start in range(0, cycles.count, span)
        ]
        series = len(states) + len(states.moves)
        points = min(_BLOCK_POINTS, _BLOCK_TOTAL // series)
        cells = max(points // ((span + 1) * tunnels * len(population.names)), 1)
        rows, profile = population.profiles(model._columns, by_group=True)
        columns = rows, population.group_of[rows], np.bincount(profile, population.weights)
        self.patients = [
            _Patients(*(column[start : start + cells] for column in columns))
            for start in range(0, len(rows), cells)
        ]
        self.parts = len(self.patients)
        self.rows_per_block = max(cells // len(rows), 1)
        self._clock: Clock | None = None
        self._known: dict[Any, Any] = {}

    def _blocks(self, part: int, leaves: dict[str, np.ndarray]) -> Iterator[tuple[Window, Block]]:
        """Yield each window with its scopes, which are kept only if every block uses the same."""
        length = self.model._cycles.length
        if self._clock is not None:
            yield self.windows[0], Block(self._clock, leaves)
            return
        root = self.model._root(self.patients[part].rows, cycle_length=np.array(length))
        for window in self.windows:
            clock = Clock(root, length)
            if self.parts == len(self.windows) == 1:
                self._clock = clock
            yield window, Block(clock, leaves)

    def _empty(self, draws: int) -> Tallies:
        model, times = self.model, self.model._cycles.times
        cells = draws, len(model._population.names), len(model._population.groups)
        tallies = Tallies(np.zeros((*cells, len(model._states), len(model._measures), 2)))
        if "occupancy" in self.details:
            tallies.times = times
            tallies.occupancy = np.zeros((*cells, len(model._states), len(times)))
        if "timed" in self.details:
            tallies.starts = times[:-1]
            tallies.timed = np.zeros((*cells, len(times) - 1, len(model._measures), 2))
        return tallies

    def tally(self, values: np.ndarray, draws: np.ndarray, part: int) -> Tallies:
        """Return one part's share of the tallies of some draws."""
        model, patients = self.model, self.patients[part]
        tallies = self._empty(len(draws))
        flags: Flags = tallies.flags
        trace = None
        for window, block in self._blocks(part, model._catalogue.leaves(values, draws)):
            trace = model._trace(block, window, trace)
            valuation = Valuation(block, window, trace, model._discount, self._known)
            self._add_values(tallies, valuation, patients)
            if tallies.occupancy is not None:
                skip = int(window.start > 0)  # The window before has that boundary.
                out = tallies.occupancy[..., window.start + skip : window.stop + 1]
                for state in range(len(model._states)):
                    patients.add(
                        trace.occupancy(state, False, None)[..., skip:], out[..., state, :]
                    )
            merge_flags(flags, block.findings())
        return tallies

    def _add_values(self, tallies: Tallies, valuation: Valuation, patients: _Patients) -> None:
        model, window = self.model, valuation.window
        for term, factors in zip(model._terms, model._factors, strict=True):
            kind = model._measures[term.measure].discounted_as
            if kind == "effects" and model._discount.effects is model._discount.rate:
                kind = "costs"  # So that both share their sums.
            for state, column, total in valuation.totals(term, factors, (kind, None)):
                patients.add(total, tallies.amounts[..., state, term.measure, column, None])
            if tallies.timed is not None:
                out = tallies.timed[..., window.start : window.stop, term.measure, :]
                for column, amounts in valuation.by_cycle(term, factors, (kind, None)):
                    patients.add(amounts, out[..., column])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_clock": None, "_known": {}}
