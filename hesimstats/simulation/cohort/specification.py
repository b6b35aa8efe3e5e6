"""A model with cycles as its engine sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hesimstats._memory import require_memory
from hesimstats.simulation.cohort.block import Block, Footprint
from hesimstats.simulation.cohort.cycles import Cycles, Window
from hesimstats.simulation.cohort.mixing import Mixing
from hesimstats.simulation.cohort.valuation import Demand, Factors, Trace, factors_of
from hesimstats.simulation.results.arrays import ResultArrays
from hesimstats.simulation.spec.specification import Specification


@dataclass(frozen=True, eq=False, kw_only=True)
class CycleSpecification(Specification):
    """What cohort and partitioned survival models add. Each kind says how its trace is made."""

    cycles: Cycles
    # The shares that the inputs read, if any.
    mixing: Mixing | None = None

    @cached_property
    def factors(self) -> list[Factors]:
        """Each reward's amount, split into what varies with time and what does not."""
        return [factors_of(reward, self.has_tunnels(reward.stay)) for reward in self.rewards]

    def has_tunnels(self, state: int | None) -> bool:
        """Return whether the stays in a state are told apart."""
        return False

    def require_room(self, draws: int, details: frozenset[str]) -> None:
        """Refuse a run whose results over time, or whose smallest block, would not fit."""
        cells = len(self.population.names) * len(self.population.groups)
        series = len(self.states) * ("occupancy" in details)
        series += 2 * len(self.measures) * ("timed" in details)
        stored, fixed, arrays, *_ = self.footprint(bool(details))
        block = len(self.population.names) * (8 * stored * arrays + 2 * fixed)
        # The results are asked for as a table, which takes several times as much.
        size = 8 * (4 * draws * cells * series * (self.cycles.count + 1) + block)
        require_memory(
            size,
            f"The results of {draws:,} draws over {self.cycles.count:,} cycles",
            "Use fewer draws, groups or cycles.",
        )

    def empty_tallies(
        self, draws: int, details: frozenset[str], at: np.ndarray | None = None
    ) -> ResultArrays:
        """Return zeros for the results of some draws, with occupancy `at` some times if given."""
        times = self.cycles.times
        cells = draws, len(self.population.names), len(self.population.groups)
        tallies = ResultArrays(np.zeros((*cells, len(self.states), len(self.measures), 2)))
        if "occupancy" in details:
            tallies.times = times if at is None else at
            tallies.occupancy = np.zeros((*cells, len(self.states), len(tallies.times)))
        if "timed" in details:
            tallies.starts = times[:-1]
            tallies.timed = np.zeros((*cells, len(times) - 1, len(self.measures), 2))
        return tallies

    def footprint(self, series: bool) -> Footprint:
        """Return what a cell takes; ``series`` says whether occupancy is wanted at every time."""
        raise NotImplementedError

    def trace(self, block: Block, window: Window, demand: Demand, before: Trace | None) -> Trace:
        """Return a block's trace over a window, given that over the window before, if any."""
        raise NotImplementedError
