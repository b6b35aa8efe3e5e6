"""Each type of model as an engine that is set up once, and then run on batches of parameters."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats.errors import InputError
from hesimstats.simulation.cohort.engine import CycleEngine
from hesimstats.simulation.cohort.equations import TransmissionSpecification
from hesimstats.simulation.cohort.specification import CycleSpecification
from hesimstats.simulation.cohort.transmission import TransmissionEngine
from hesimstats.simulation.decision_model import DecisionEngine, DecisionModel
from hesimstats.simulation.individual.engine import Engine, add_up
from hesimstats.simulation.renewal.grid import Grid
from hesimstats.simulation.renewal.pilot import Goal, Pilot
from hesimstats.simulation.renewal.solve import plan_solution, solve_on
from hesimstats.simulation.renewal.solver import Solver
from hesimstats.simulation.results.arrays import UNDISCOUNTED, Job, ResultArrays, tally_in_blocks
from hesimstats.simulation.results.layout import ordered_sum
from hesimstats.simulation.spec.specification import IndividualSpecification

# Events that fall exactly at a target's time count towards it, so its interval ends this far on.
JUST_AFTER = 1e-7
_PATHS = 10_000
# A sampler needs tens of thousands of draws, so solving one may cost about a few milliseconds.
_SOLVE_ERROR, _SOLVE_BUDGET = 1e-3, 4e6
_OTHER_PATIENTS = 20


class Request(NamedTuple):
    """The sorted times of the targets, and whether shares and sums are wanted at them."""

    times: np.ndarray
    shares: bool
    sums: bool

    @property
    def details(self) -> frozenset[str]:
        """What to ask an engine for."""
        return frozenset(["occupancy"] * self.shares + ["timed"] * self.sums)


class Readings(NamedTuple):
    """A batch's results at the times of a `Request`.

    Attributes
    ----------
    shares : (draw, strategy, group, state, time)
    sums : (draw, strategy, group, time, measure)
        Undiscounted, from time 0.
    """

    shares: np.ndarray | None
    sums: np.ndarray | None


class Runner:
    """One type of model. Threads share it, and other processes get a pickle.

    Attributes
    ----------
    block : int
        How many parameter sets make a short task.
    note : str
        What a summary should say of how the model was run.
    """

    block = 1000
    note = ""

    def read(self, values: np.ndarray) -> Readings:
        """Run values shaped (draw, parameter). A refusal numbers the draws from 0."""
        raise NotImplementedError

    def variations(self) -> list["Runner"]:
        """Return runners whose results differ from this one's by about its error."""
        return []


def _job(values: np.ndarray, seed: int = 0, **settings: Any) -> Job:
    return Job(pd.DataFrame(values), seed, common=True, threads=1, **settings)


def _summed(tallies: ResultArrays, times: np.ndarray, end: float) -> np.ndarray | None:
    """Return the sums from 0 to some times. Within an interval they grow evenly."""
    if tallies.timed is None or tallies.starts is None:
        return None
    amounts = tallies.timed[..., UNDISCOUNTED]
    edges = np.append(tallies.starts, end)
    interval = np.minimum(np.searchsorted(edges, times, side="right") - 1, len(edges) - 2)
    to_come = 1 - (times - edges[interval]) / np.diff(edges)[interval]
    return amounts.cumsum(axis=3)[:, :, :, interval] - to_come[:, None] * amounts[:, :, :, interval]


class TreeRunner(Runner):
    """A decision model, whose totals stand at time 0."""

    def __init__(self, model: DecisionModel) -> None:
        self.engine = DecisionEngine(model._spec)

    def read(self, values: np.ndarray) -> Readings:
        """Run a batch."""
        amounts = tally_in_blocks(self.engine, _job(values)).amounts
        return Readings(None, ordered_sum(amounts[..., UNDISCOUNTED], 3)[:, :, :, None])


class CycleRunner(Runner):
    """A cohort or a partitioned model, to its horizon, so that it is valid all the way."""

    def __init__(self, spec: CycleSpecification, request: Request) -> None:
        self.request, self.horizon = request, spec.horizon
        self.engine: CycleEngine | TransmissionEngine
        self.columns: slice | np.ndarray = slice(None)
        if isinstance(spec, TransmissionSpecification):
            # Its cycles only say when results are reported, so they can end at the targets.
            cycles = copy.copy(spec.cycles)
            cycles.times = np.union1d(request.times, [0, spec.horizon])
            cycles.count = len(cycles.times) - 1
            self.engine = TransmissionEngine(replace(spec, cycles=cycles), request.details)
            self.columns = np.searchsorted(cycles.times, request.times)
        else:
            self.engine = CycleEngine(spec, request.details, request.times)
            is_linear = request.sums or not hasattr(spec, "curves")
            if is_linear and spec.cycles.place(request.times)[1].any():
                self.note = "Within a cycle, the model is interpolated linearly."
        self.block = int(np.clip(4 * self.engine.rows_per_block / self.engine.parts, 8, 1000))

    def read(self, values: np.ndarray) -> Readings:
        """Run a batch."""
        tallies = tally_in_blocks(self.engine, _job(values))
        shares = None if tallies.occupancy is None else tallies.occupancy[..., self.columns]
        return Readings(shares, _summed(tallies, self.request.times, self.horizon))


class SolveRunner(Runner):
    """An individual model's equations, on one grid for every draw."""

    block = 250
    note = "The model was solved by numerical integration, so it has no patient noise."

    def __init__(self, solver: Solver, grid: Grid) -> None:
        self.solver, self.grid = solver, grid

    def read(self, values: np.ndarray) -> Readings:
        """Run a batch."""
        tallies, _, _ = solve_on(self.solver, self.grid, _job(values))
        assert self.solver.times is not None
        sums = _summed(tallies, self.solver.times, self.solver.spec.horizon)
        return Readings(tallies.occupancy, sums)

    def variations(self) -> list[Runner]:
        """Return a runner with half the step."""
        return [SolveRunner(self.solver, self.grid.halved())]


class SimulationRunner(Runner):
    """Simulated patients, whose random numbers are the same for every parameter set."""

    def __init__(
        self, spec: IndividualSpecification, request: Request, seed: int, options: dict[str, Any]
    ) -> None:
        self.request, self.seed = request, seed
        edges = request.times + JUST_AFTER
        options = options | {"paths": _PATHS, "times": edges}
        job = _job(np.empty((1, 0)), seed, details=request.details, options=options)
        self.engine = Engine(spec, job)
        self.engine.times = request.times if request.shares else None
        paths = self.engine.index.size
        self.block = max(1, 500_000 // paths)
        self.note = f"Every parameter set was simulated on the same {paths:,} paths."

    def read(self, values: np.ndarray) -> Readings:
        """Run a batch."""
        job, engine = _job(values, self.seed), self.engine
        tallies = add_up(engine, job)
        tallies.starts = engine.starts
        engine.treatment.finish(tallies, job)
        edges = np.minimum(self.request.times + JUST_AFTER, engine.spec.horizon)
        return Readings(tallies.occupancy, _summed(tallies, edges, engine.spec.horizon))

    def variations(self) -> list[Runner]:
        """Return runners with other patients' random numbers."""
        others: list[Runner] = []
        for k in range(1, _OTHER_PATIENTS + 1):
            other = copy.copy(self)
            other.seed = (self.seed + k) % 2**64
            others.append(other)
        return others


def individual_runner(
    spec: IndividualSpecification, request: Request, seed: int, options: dict[str, Any]
) -> Runner:
    """Return the solver if it holds the model and is quick, and otherwise the simulator."""
    method, step = options.get("method"), options.get("step")
    if method == "solve" and options.get("replicates") is not None:
        raise InputError("replicates= has no meaning with method='solve'; give only one of them.")
    if method == "simulate" or options.get("replicates") is not None:
        return SimulationRunner(spec, request, seed, options)
    starts = spec.interval_starts(request.times) if request.sums else None
    try:
        solver = Solver(spec, spec.rewards, request.times, starts)
        grid = None if step else plan_solution(solver, _SOLVE_ERROR, _SOLVE_BUDGET)
    except InputError:  # It has events or a history, or cannot run at its base values.
        if method == "solve":
            raise
        return SimulationRunner(spec, request, seed, options)
    if grid is None and (step or method == "solve"):
        grid = Pilot(solver, [Goal(_SOLVE_ERROR, 1e9)]).grid(step)
    if grid is None:
        return SimulationRunner(spec, request, seed, options)
    return SolveRunner(solver, grid)
