"""The trace of a partitioned survival model: the shares between its curves.

If progression-free survival is 0.5 and overall survival 0.8, the shares are (0.5, 0.3, 0.2). If
the first were 0.85, it would be lowered to 0.8, leaving (0.8, 0, 0.2) and a gap of 0.05 to report.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations
from typing import Any, NamedTuple

import numpy as np

from hesimstats._kernels.cycles import partition, weighted_sum
from hesimstats.curves.curve import Curve
from hesimstats.errors import InputError, quoted
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import DRAW, STRATEGY, TIME, Scope, along, first
from hesimstats.simulation.cohort.block import Block, Footprint, Grid, on_grid
from hesimstats.simulation.cohort.cycles import Times, Window
from hesimstats.simulation.cohort.specification import CycleSpecification
from hesimstats.simulation.cohort.valuation import Demand, Trace
from hesimstats.simulation.spec.rewards import TransitionReward
from hesimstats.simulation.spec.states import ROUNDING

# The flags of the draws in which curves cross, and of the draw in each block that does so most.
CROSSED, WIDEST = "crossed", "widest"
# Fits to one trial always disagree a little, so this share of the cohort is let pass.
_MOST_SURPLUS = 0.02
_TOO_MANY_DEATHS = (
    f"In {{share}}, direct_deaths has more patients die straight from the first state than leave "
    f"it, or than have died at all, by over {_MOST_SURPLUS:.0%} of the cohort. They are capped at "
    "the exits. Give the hazard of death before progression alone, or the share of exits that are "
    "deaths, and compare it with the early part of overall survival."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedSpecification(CycleSpecification):
    """What a partitioned survival model adds: its curves by name, from the lowest.

    `direct_deaths` is the hazard of death in the first state, or the share of its exits that die.
    """

    curves: dict[Any, Curve]
    refuses_crossing: bool
    direct_deaths: Curve | Quantity | None = None

    def footprint(self, series: bool) -> Footprint:
        """Return what a cell takes."""
        return Footprint(stored=1, fixed=1, arrays=3 * len(self.states), work=len(self.states))

    def trace(self, block: Block, window: Window, demand: Demand, before: Trace | None) -> Trace:
        """Return the trace read off the curves."""
        assert isinstance(before, CurveTrace | None)
        return CurveTrace(self, block, window, demand, before)


class Crossing(NamedTuple):
    """The most by which a curve lies above a later one: their positions, and where it is."""

    gap: float
    curve: int
    later: int
    strategy: int
    time: float


class CurveTrace:
    """A `Trace` read off the curves, which are exact between boundaries too."""

    def __init__(
        self,
        spec: PartitionedSpecification,
        block: Block,
        window: Window,
        demand: Demand,
        before: "CurveTrace | None",
    ) -> None:
        self.window, self._between, scope = window, demand.between, block.scope
        times = along(TIME, np.concatenate([window.times, demand.between]))
        cumhazes = [on_grid(curve._cumhaz(scope, times, 0.0)) for curve in spec.curves.values()]
        reached = [on_grid(share) for share in accumulate(spec.start_shares(scope)[:-1])]
        cells = np.broadcast_shapes(*{each.shape[:3] for each in (*cumhazes, *reached)})
        self._every, gaps = np.empty((len(spec.states), *cells, times.size)), np.empty(cells)
        partition(cumhazes, reached, self._every, gaps)
        self._times, self._curves = times, list(zip(reached, cumhazes, strict=True))
        if gaps.max() > ROUNDING:
            if spec.refuses_crossing:
                _refuse_crossing(list(spec.curves), self._survival(), scope.at(time=times))
            scope.flag(CROSSED, gaps[..., None] > ROUNDING)
            by_draw = np.arange(scope.leaf("draw").size) == gaps.max(axis=(1, 2)).argmax()
            scope.flag(WIDEST, along(DRAW, by_draw))
        self._shares = shares = self._every[..., : window.count + 1]
        self._sums = {key: weighted_sum(shares[key[0]], w) for key, w in demand.sums.items()}
        self.weighted: dict[tuple[int, int], Grid] = {}
        # The direct deaths so far that the curves have no room for: beyond the exits, and beyond
        # all the deaths.
        self._surplus: tuple[Any, Any] = (0.0, 0.0) if before is None else before._surplus
        if spec.direct_deaths is not None:
            self._died_directly = self._direct_deaths(spec.direct_deaths, block)

    def _direct_deaths(self, given: Curve | Quantity, block: Block) -> Grid:
        """Return the share who die straight from the first state in each cycle."""
        exits = self._left_first
        if isinstance(given, Curve):
            stated = _dying_at_its_hazard(given, self._shares[0], self.window, block.scope)
        else:
            stated = exits * block.at(self.window.starts)(given)
        dying = np.minimum(stated, exits)
        over_exits = self._surplus[0] + np.cumsum(stated - dying, axis=-1)
        over_deaths = self._surplus[1] + np.cumsum(dying - self._entered_last, axis=-1)
        self._surplus = over_exits[..., -1:], over_deaths[..., -1:]
        is_out = np.maximum(over_exits, over_deaths) > _MOST_SURPLUS
        block.scope.flag(_TOO_MANY_DEATHS, is_out, "direct_deaths")
        return dying

    def _survival(self) -> list[Grid]:
        return [reached * np.exp(-cumhaz) for reached, cumhaz in self._curves]

    def crossings(self) -> Iterator[Crossing]:
        """Yield the widest gap of each pair of curves, which is at most 0 if they never cross."""
        for (k, lower), (j, upper) in combinations(enumerate(self._survival()), 2):
            gaps = lower - upper
            cell = np.unravel_index(gaps.argmax(), gaps.shape)
            yield Crossing(gaps[cell], k, j, int(cell[STRATEGY]), self._times.flat[cell[TIME]])

    def summed(self, state: int, kind: str | None) -> Grid:
        """Return one of the sums that were demanded."""
        return self._sums[state, kind]

    def occupancy(self, state: int, by_tunnel: bool, times: Times | None) -> Grid:
        """Return the share in a state, at the window's boundaries or at some times within it."""
        if times is None:
            return self._shares[state]
        boundary, part = self.window.cycles.place(times)
        between = self.window.count + 1 + np.searchsorted(self._between, times)
        return self._every[state].take(
            np.where(part > 0, between, boundary - self.window.start), -1
        )

    @cached_property
    def _left_first(self) -> Grid:
        return -np.diff(self._shares[0])

    @cached_property
    def _entered_last(self) -> Grid:
        return np.diff(self._shares[-1])

    def flows(self, move: TransitionReward, by_tunnel: bool) -> Iterator[Grid]:
        """Yield the shares that make a move in each cycle."""
        ends, last = (move.leaving, move.entering), len(self._shares) - 1
        if ends == (None, last):
            yield self._entered_last
        elif ends == (0, None) or last == 1:
            yield self._left_first
        elif ends == (0, last):
            yield self._died_directly
        elif move.entering == 1:
            yield self._left_first - self._died_directly
        else:
            yield self._entered_last - self._died_directly


def _dying_at_its_hazard(curve: Curve, first: Grid, window: Window, scope: Scope) -> Grid:
    """Return the deaths in each cycle, as the curve's part of the hazard of leaving a state.

    If the state falls from 0.5 to 0.4, its hazard was log(0.5 / 0.4) = 0.22. If the curve added
    0.055, that is a quarter of the 0.1 who left.
    """
    start, end = first[..., :-1], first[..., 1:]
    with np.errstate(all="ignore"):
        added = np.diff(on_grid(curve._cumhaz(scope, along(TIME, window.times), 0.0)))
        # The mean share at risk, which is the same at both ends if nobody leaves.
        at_risk = np.where(end < start, (start - end) / np.log1p((start - end) / end), start)
        # Where death is certain, as at the end of a life table, it takes all who leave.
        return np.where(np.isfinite(added), at_risk * added, start - end)


def _refuse_crossing(names: list[Any], survival: list[Grid], scope: Scope) -> None:
    for k in range(len(names) - 1):
        bad = survival[k] > survival[k + 1] + ROUNDING
        if bad.any():
            raise InputError(
                f"The curves cross: {quoted(names[k])} is {first(bad, survival[k]):.6g} and "
                f"{quoted(names[k + 1])} is {first(bad, survival[k + 1]):.6g}"
                f"{scope.locate(bad)}. Each must be at most the next. With crossing='warn', "
                "it is lowered to it."
            )
