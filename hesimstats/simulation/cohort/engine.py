"""Runs a model with cycles over blocks of draws, patients and time, each of bounded size.

A cell is one draw of one strategy for one distinct patient, and a block is the cells that are
worked out together. With 3 strategies and 10 distinct patients, a block of 300 cells holds 10
draws. With 1,000 distinct patients, they are cut into ten parts, and a block holds one draw of one
part. A long horizon is cut into windows of cycles as well, each of which starts from the trace of
the one before.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesimstats._kernels.cycles import pool
from hesimstats.quantities.quantity import STEP_TOLERANCE
from hesimstats.quantities.scope import Scope, merge_flags
from hesimstats.simulation.cohort.block import Block, Clock, Footprint, on_grid
from hesimstats.simulation.cohort.chain import ChainTrace
from hesimstats.simulation.cohort.cycles import Window
from hesimstats.simulation.cohort.mixing import MixedBlock
from hesimstats.simulation.cohort.specification import CycleSpecification
from hesimstats.simulation.cohort.valuation import Demand, Trace, Valuation, is_plain, plain_weights
from hesimstats.simulation.results.arrays import ResultArrays
from hesimstats.simulation.spec.rewards import StateReward, TimedReward, TimeOnTreatment

# The most numbers in any one array of a block, and in all its arrays; and its most operations.
_BLOCK_POINTS, _BLOCK_TOTAL, _BLOCK_WORK = 2**19, 2**23, 2**25
# A window is kept short enough for a block to hold this many cells, which the kernels like.
_FEWEST_CELLS = 32
# Where the kernel takes cells singly, fewer do, and an array may be this many times as large. What
# varies by tunnel alone is worked out again in each window, so long windows matter more.
_FEWEST_SINGLY, _LARGER_SINGLY = 16, 14
# With windows of one cycle, the results over time are what limit a block.
_MOST_MIXED_CELLS = 1024


@dataclass
class _Patients:
    """Some distinct patients: an example's row, its group, and the weight of all like it."""

    rows: np.ndarray
    groups: np.ndarray
    weights: np.ndarray

    def add(self, values: np.ndarray, out: np.ndarray) -> None:
        pool(values, self.weights, self.groups, out)


def _sizes(footprint: Footprint, cycles: int, moments: int) -> tuple[int, int]:
    """Return the cycles in a window and the cells in a block. Neither depends on the draws."""
    stored, fixed, arrays, work, singly = footprint
    fewest = _FEWEST_SINGLY if singly else _FEWEST_CELLS
    points = min(_BLOCK_POINTS, _BLOCK_TOTAL // arrays)
    if singly:
        points = min(_LARGER_SINGLY * _BLOCK_POINTS, 2 * _BLOCK_TOTAL // arrays)
    longest = min(points // max(stored, 1), 4 * _BLOCK_WORK // work) // fewest
    span = min(max(longest - singly, 8), cycles)  # Leaving room for `fixed`.
    by_memory = points // (stored * (span + moments) + fixed)
    return span, min(by_memory, max(_BLOCK_WORK // (work * cycles), fewest))


class CycleEngine:
    """A `BlockEngine` whose parts are sets of distinct patients.

    Occupancy is tallied at every cycle boundary, or at some sorted `times`.
    """

    def __init__(
        self, spec: CycleSpecification, details: frozenset[str], times: np.ndarray | None = None
    ) -> None:
        self.spec, self.details, self.times = spec, details, times
        cycles, population = spec.cycles, spec.population
        self.kinds = [self._kinds(measure.discounted_as) for measure in spec.measures]
        self.sums, self.series = self._wanted()
        self.weighted = [
            (reward, product.by_stay)
            for reward, factors in zip(spec.rewards, spec.factors, strict=True)
            for product in factors
            if isinstance(reward, StateReward) and product.by_stay._needs
        ]
        due = [
            reward.times
            for reward in spec.rewards
            if isinstance(reward, TimedReward | TimeOnTreatment)
        ]
        moments = np.unique(np.concatenate([[], *(times for times in due if times is not None)]))
        read = moments if times is None else np.union1d(moments, times)
        self.between = read[cycles.place(read)[1] > 0]
        # Shares are known only a cycle at a time.
        longest = cycles.count if spec.mixing is None else 1
        span, cells = _sizes(spec.footprint(bool(self.series)), longest, len(moments))
        self.windows = [
            Window(cycles, start, min(start + span, cycles.count))
            for start in range(0, cycles.count, span)
        ]
        cells = max(cells // len(population.names), 1)
        rows, profile = population.profiles(spec.columns, by_group=True)
        if spec.mixing is not None:  # Patients who mix must be in one part.
            cells = max(min(cells, _MOST_MIXED_CELLS), len(rows))
        columns = rows, population.group_of[rows], np.bincount(profile, population.weights)
        self.patients = [
            _Patients(*(column[start : start + cells] for column in columns))
            for start in range(0, len(rows), cells)
        ]
        self.parts = len(self.patients)
        self.rows_per_block = max(cells // len(rows), 1)
        self._latest: tuple[int, Clock] | None = None
        self._weights: dict[tuple[int, str | None], np.ndarray] = {}

    def _kinds(self, kind: str | None) -> tuple[str | None, None]:
        """Return the discounting of a measure's two tallies. Equal rates share their sums."""
        discount = self.spec.discount
        return "costs" if kind and discount.effects is discount.rate else kind, None

    def _wanted(self) -> tuple[list[tuple[int, str | None]], frozenset[int]]:
        """Return the sums that the terms need, and the states whose whole series is needed."""
        spec = self.spec
        sums: dict[tuple[int, str | None], None] = {}
        # The kernel follows an absorbing state only if asked to, and a share may count any state.
        series = set(range(len(spec.states)) if self.details or spec.mixing else ())
        for reward, factors in zip(spec.rewards, spec.factors, strict=True):
            for product in factors:
                if isinstance(reward, TimeOnTreatment):
                    series.update(reward.states)
                elif isinstance(reward, StateReward) and is_plain(reward, product, spec.discount):
                    sums |= {(reward.state, kind): None for kind in self.kinds[reward.measure]}
                elif isinstance(reward, StateReward | TimedReward):
                    series.add(reward.state)
        return list(sums), frozenset(series)

    def _demand(self, window: Window, scope: Scope) -> Demand:
        for _, kind in self.sums:
            if (window.start, kind) not in self._weights:
                weights = plain_weights(window, self.spec.discount, scope, kind)
                self._weights[window.start, kind] = weights
        sums = {key: self._weights[window.start, key[1]] for key in self.sums}
        inside = (self.between > window.times[0]) & (self.between < window.times[-1])
        return Demand(sums, self.series, self.between[inside], self.weighted)

    def traces(
        self, values: np.ndarray, draws: np.ndarray, part: int
    ) -> Iterator[tuple[Window, Block, Trace]]:
        """Yield each window's trace, for parameter values shaped (draw, parameter)."""
        spec, latest, length = self.spec, self._latest, self.spec.cycles.length
        # Blocks come part by part, and share the scopes of the latest.
        if latest is None or latest[0] != part:
            root = spec.root(self.patients[part].rows, cycle_length=np.array(length))
            latest = self._latest = part, Clock(root, length)
        clock, leaves, trace = latest[1], spec.parameters.leaves(values, draws), None
        present = None
        for window in self.windows:
            # With several windows, keeping them all would take the memory that they save.
            own = Clock(clock.root, length) if self.windows[1:] else clock
            block = Block(own, leaves)
            if spec.mixing is not None:
                present = present or [on_grid(x) for x in spec.start_shares(block.scope)]
                block = MixedBlock(own, leaves, spec.mixing, window, present)
            trace = spec.trace(block, window, self._demand(window, block.scope), trace)
            if isinstance(block, MixedBlock):
                assert isinstance(trace, ChainTrace)
                block.ending = present = trace.at_the_end()
            yield window, block, trace

    def tally(self, values: np.ndarray, draws: np.ndarray, part: int) -> ResultArrays:
        """Return one part's share of the tallies of some draws."""
        spec, patients = self.spec, self.patients[part]
        tallies = spec.empty_tallies(len(draws), self.details, self.times)
        for window, block, trace in self.traces(values, draws, part):
            valuation = Valuation(block, window, trace, spec.discount)
            self._add_values(tallies, valuation, patients)
            if tallies.occupancy is not None:
                self._add_occupancy(tallies.occupancy, window, trace, patients)
            merge_flags(tallies.flags, block.findings())
            block.forget()
        return tallies

    def _add_occupancy(self, out: np.ndarray, window: Window, trace: Trace, who: _Patients) -> None:
        skip = int(window.start > 0)  # The window before has that boundary.
        own, times = slice(window.start + skip, window.stop + 1), None
        if self.times is not None:
            ends = window.times[[0, -1]] + STEP_TOLERANCE
            first, last = np.searchsorted(self.times, ends, side="right")
            own, skip = slice(first * skip, last), 0
            times = self.times[own]
        if own.start < own.stop:
            for state in range(len(self.spec.states)):
                who.add(trace.occupancy(state, False, times)[..., skip:], out[..., state, own])

    def _add_values(self, tallies: ResultArrays, valuation: Valuation, patients: _Patients) -> None:
        spec, window = self.spec, valuation.window
        for reward, factors in zip(spec.rewards, spec.factors, strict=True):
            for column, kind in enumerate(self.kinds[reward.measure]):
                for state, total in valuation.totals(reward, factors, kind):
                    patients.add(total, tallies.amounts[..., state, reward.measure, column, None])
                if tallies.timed is not None:
                    out = tallies.timed[..., window.start : window.stop, reward.measure, column]
                    for amounts in valuation.by_cycle(reward, factors, kind):
                        patients.add(amounts, out)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None, "_weights": {}}
