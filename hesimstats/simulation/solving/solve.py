"""Choosing the grid, and running the solver to the end of everyone's life."""

import math
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from hesimstats.errors import InputError
from hesimstats.quantities.algebra import jumps
from hesimstats.quantities.scope import Flags, merge_flags
from hesimstats.simulation.engine import Job, Tallies
from hesimstats.simulation.solving.grid import Grid
from hesimstats.simulation.solving.solver import LEVELS, Level, Solver, extrapolate
from hesimstats.simulation.state_model import as_years

if TYPE_CHECKING:
    from hesimstats.simulation.individual.model import IndividualModel

# The step is halved until the error is below one of these, or a draw would cost more than its
# budget. The cost is counted, not timed, so that the result repeats: 1e9 is about a second.
_GOALS = ((1e-6, 1e8), (1e-4, 4e9), (1e-3, 4e10))
_WARN_ABOVE = 1e-3
_FIRST_CELLS, _MOST_ALIGNED_CELLS, _MOST_CELLS, _MOST_POINTS = 32, 512, 2**15, 2**26
_PILOT_PATIENTS = 4
# With no horizon, the grid grows until this share is left alive, or it is this many years long.
_NEGLIGIBLE, _LONGEST = 1e-8, 1e6


def solve_tallies(model: "IndividualModel", job: Job) -> Tallies:
    """Return a job's tallies by numerical integration."""
    solver = Solver(model, job.options.get("times"), "timed" in job.details)
    step = job.options.get("step")
    grid = _Pilot(solver).grid(None if step is None else as_years(step, "step"))
    flags: Flags = {}
    rows = np.arange(len(job.values))
    levels, longer = solver.levels(grid, job, rows, flags), grid
    while len(rows := rows[_left_alive(levels[-1])[rows] > 100 * _NEGLIGIBLE]):
        longer = _longer(longer, _left_alive(levels[-1]).max(), keep_step=step is not None)
        for level, again in zip(levels, solver.levels(longer, job, rows, flags), strict=True):
            for name, array in vars(again).items():
                getattr(level, name)[rows] = array
    tallies, relative, absolute = extrapolate(levels)
    assert tallies.error is not None
    shares = model._population.group_shares
    tallies.error = sum(share * tallies.error[:, :, k] for k, share in enumerate(shares))  # type: ignore[assignment]
    tallies.times, tallies.starts, tallies.flags = solver.times, solver.starts, flags
    if solver.times is None:
        tallies.occupancy = None
    if solver.starts is None:
        tallies.timed = None
    step = grid.halved(LEVELS - 1).step
    tallies.notes = [
        f"Solved by numerical integration, with a step of {step:.3g} years. The estimated relative "
        f"error of the totals is at most {relative.max():.1e}."
    ]
    rough = np.maximum(relative, absolute)
    if rough.max() > _WARN_ABOVE and job.options.get("step") is None:
        message = (
            f"With its step of {step:.3g} years, the estimated error is above {_WARN_ABOVE:g} "
            f"in {{share}}: up to {relative.max():.2g} relative in the totals, and "
            f"{absolute.max():.2g} in the state probabilities. Give a smaller step=, or simulate."
        )
        merge_flags(flags, {message: set(job.values.index[rough > _WARN_ABOVE])})
    return tallies


def _left_alive(level: Level) -> np.ndarray:
    return level.unfinished.max(axis=(1, 2, 3))


def _longer(grid: Grid, alive: float, keep_step: bool = False) -> Grid:
    if grid.end > _LONGEST:
        raise InputError(
            f"A share of {alive:.3g} is still alive after {grid.end:,.0f} years: some patients "
            "never die. Give the model a horizon= or a max_age=."
        )
    if keep_step and grid.halved(LEVELS).cells <= _MOST_CELLS:
        return Grid(grid.step, 2 * grid.cells)
    return Grid(2 * grid.step, grid.cells)


class _Pilot:
    """Trials on a few patients at the base case, so that the grid does not depend on the draws."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.model = solver, solver.model
        self.values = self.model._catalogue.base().to_numpy(float)
        by_age = np.argsort(solver.years_left, kind="stable")
        self.profiles = np.unique(
            by_age[np.linspace(0, len(by_age) - 1, _PILOT_PATIENTS).astype(int)]
        )

    def _level(self, grid: Grid) -> Level:
        return self.solver.level(grid, self.values, np.zeros(1, dtype=int), self.profiles, {})

    def grid(self, step: float | None) -> Grid:
        """Return the coarsest of the three grids."""
        horizon = self.model._horizon
        end = min(np.inf if horizon is None else horizon, self.solver.years_left.max())
        if np.isinf(end):
            end = self._lifetime()
        end = max(end, 1e-6)
        if step is None:
            return self._refined(self._aligned(end, exact=end == horizon))
        coarse = step * 2 ** (LEVELS - 1)
        cells = max(2, math.ceil(end / coarse - 1e-9))
        return Grid(end / cells if end == horizon else coarse, cells)

    def _lifetime(self) -> float:
        grid = Grid(2.0**-8, 2**8)
        fixed = [getattr(term, "times", None) for term in self.model._terms]
        latest = max((t.max() for t in (self.solver.times, *fixed) if t is not None), default=0)
        weight = self.solver.weights[self.profiles].sum() or 1.0
        while (alive := _left_alive(self._level(grid))[0] / weight) > _NEGLIGIBLE or grid.end < min(
            latest, _LONGEST
        ):
            grid = _longer(grid, alive)
        return grid.end

    def _aligned(self, end: float, exact: bool) -> Grid:
        """Return a first grid with nodes where things jump, as far as few cells allow."""
        unit = end if exact else 2.0 ** math.ceil(math.log2(end))
        for moment in self._moments(end):
            room = max(1, int(_MOST_ALIGNED_CELLS * unit / end))
            ratio = Fraction(moment / unit).limit_denominator(room)
            if abs(ratio - moment / unit) < 1e-9:
                unit /= ratio.denominator
        unit /= 2 ** max(0, math.ceil(math.log2(_FIRST_CELLS * unit / end)))
        return Grid(unit, math.ceil(end / unit - 1e-9))

    def _moments(self, end: float) -> list[float]:
        """Return the times that are best put on nodes, the most important first."""
        model = self.model
        leaves = model._catalogue.leaves(self.values, np.zeros(1, dtype=int))
        scope = (
            model._root(self.solver.rows[self.profiles])
            .for_draws(leaves)
            .at(entry_time=np.array(0.0))
        )
        found = [
            t for curve in model._curves.values() for t in curve._breaks(scope, np.array(0.0), end)
        ]
        found += [t for term in model._terms for t in jumps(term.amount, scope, 0.0, end)]
        shared = [float(np.min(t)) for t in found if np.ptp(t) == 0]
        times = [] if self.solver.times is None else self.solver.times.tolist()
        # Times of output cost accuracy only through interpolation, so they yield to speed.
        return [t for t in (*shared, *(times if len(times) <= 12 else [])) if 0 < t < end]

    def _refined(self, grid: Grid) -> Grid:
        levels = [self._level(grid.halved(k)) for k in range(LEVELS)]
        weight = self.solver.weights[self.profiles].sum() or 1.0
        while True:
            _, relative, absolute = extrapolate(levels)
            error = max(relative[0], absolute[0] / min(weight, 1.0))
            finer = grid.halved(LEVELS)
            points, additions = self.solver.size(finer)
            cost = (10 * points + additions / 3) * len(self.solver.rows)
            wanted = any(error > goal and cost < budget for goal, budget in _GOALS)
            if (
                not wanted
                or finer.cells > _MOST_CELLS
                or points * len(self.profiles) > _MOST_POINTS
            ):
                return grid
            grid = grid.halved()
            levels = [*levels[1:], self._level(finer)]
