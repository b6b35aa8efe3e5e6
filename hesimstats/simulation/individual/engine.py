"""Cut a simulation into short tasks, run each, and add them up."""

import math
from collections.abc import Hashable
from concurrent.futures import CancelledError
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hesimstats._memory import require_memory
from hesimstats._parallel import map_tasks
from hesimstats.quantities.algebra import is_zero
from hesimstats.quantities.scope import CLOCKS, Flags, merge_flags
from hesimstats.quantities.variables import history_in
from hesimstats.simulation.individual.discounting import schedules
from hesimstats.simulation.individual.history import (
    attribute_columns,
    attribute_sums,
    history_frame,
)
from hesimstats.simulation.individual.occupancy import Changes, Occupancy
from hesimstats.simulation.individual.paths import (
    Block,
    Floats,
    PathChunk,
    PathIndex,
    Positions,
    replicates_for,
)
from hesimstats.simulation.individual.randomness import draw_keys
from hesimstats.simulation.individual.routines import Routines
from hesimstats.simulation.individual.stages import OCCUPANCY, Request
from hesimstats.simulation.individual.stays import BYTES_PER_STAY, Columns, labelled, paths_frame
from hesimstats.simulation.individual.tails import heavy_tails
from hesimstats.simulation.individual.treatment_plan import TreatmentPlan
from hesimstats.simulation.individual.valuation import Accumulator, Books
from hesimstats.simulation.results.arrays import Job, ResultArrays
from hesimstats.simulation.spec.rewards import TimeOnTreatment
from hesimstats.simulation.spec.specification import IndividualSpecification

DEFAULT_STEP = 0.25
PATHS_A_DRAW, PATHS_IN_BASE_CASE = 1_000, 100_000
# The additions in a task. The least outweighs its set-up in Python, which holds other threads
# back. The most takes up to half a second.
_LEAST_EFFORT, _MOST_EFFORT = 2e8, 5e9
_FEWEST_TASKS = 8
_MOST_PATHS = 32_768
# The stays in one draw of a chunk: at most, and if they may have to be held as arrays.
_MOST_STAYS, _STAYS_HELD = 1_500_000, 100_000
_MOST_VALUES = 1_000_000
_PILOT_PATHS = 16


class Task(NamedTuple):
    """Some paths in some draws, with those draws' parameter values, labels and random keys."""

    paths: range
    rows: slice
    values: Floats
    draws: Positions
    keys: NDArray[np.uint64]


class Result(NamedTuple):
    """A task's weighted sums for the groups it met, by the names they have in `ResultArrays`.

    `changes` is by (draw, strategy, group, state, time).
    """

    groups: slice
    sums: dict[str, Floats]
    changes: Changes | None
    records: dict[Hashable, Columns]
    flags: Flags


class Engine:
    """All that the tasks of one run share."""

    def __init__(self, spec: IndividualSpecification, job: Job) -> None:
        options = job.options
        wanted = options.get("paths") or (PATHS_IN_BASE_CASE if job.common else PATHS_A_DRAW)
        replicates = options.get("replicates") or replicates_for(spec.population, wanted)
        self.spec, self.index = spec, PathIndex(spec, replicates)
        # A second run, for results by time, repeats nothing else.
        is_timed, times = "timed" in job.details, options.get("times")
        self.starts = spec.interval_starts(times) if is_timed else None
        self.times = None if is_timed else times
        self.sums_attributes = "attributes" in job.details
        self.keep_paths = bool(options.get("keep_paths")) and not job.details
        by_kind = schedules(spec)
        pairs = [(by_kind[measure.discounted_as], by_kind[None]) for measure in spec.measures]
        self.books = Books(pairs, self.starts, options.get("step") or DEFAULT_STEP)
        if any(isinstance(x, TimeOnTreatment) or CLOCKS & x._needs for x in spec.rewards):
            step = self.books.step  # An integral keeps a panel for each, over at most a lifetime.
            size = 100 * min(spec.horizon, 100) / step
            require_memory(size, f"A step of {step:.3g} years", "Give a larger step=.")
        self.treatment = TreatmentPlan(self.index, self.books, job.common)
        self.is_wanted = True
        self._chunks: dict[range, PathChunk] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "routines"} | {"_chunks": {}}

    @cached_property
    def routines(self) -> Routines:
        """The compiled model. Another process compiles its own."""
        request = Request(
            self.books,
            self.index.is_weighted,
            [term for term in self.spec.rewards if not isinstance(term, TimeOnTreatment)],
            self.treatment.coupled,
            self.treatment.pooled,
            self.times,
            self.keep_paths,
            self.sums_attributes,
        )
        return Routines(self.index.graph, request)

    def block(self, task: Task) -> Block:
        """Return a task's block. Tasks come chunk by chunk, so only the latest are kept."""
        chunk = self._chunks.get(task.paths) or PathChunk(self.index, task.paths)
        self._chunks = dict([*self._chunks.items()][-1:]) | {task.paths: chunk}
        return Block(chunk, task.values, task.draws, task.keys)

    def tasks(self, job: Job) -> list[Task]:
        """Return the tasks, whose edges depend on the model and not on the workers."""
        keys = draw_keys(job.seed, job.streams)
        columns = job.values.to_numpy(float), job.values.index.to_numpy(), keys

        def task(paths: range, rows: slice) -> Task:
            return Task(paths, rows, *(column[rows] for column in columns))

        self._require_room(len(job.values), stays=1)  # Before the pilot allocates anything.
        pilot = task(range(min(self.index.size, _PILOT_PATHS)), slice(0, 1))
        most = self.index.graph.most_stays()
        stays, records = (most, most) if most else self._mean_stays(self.block(pilot))
        self._require_room(len(job.values), records)
        chunks = self._chunks_for(stays)
        rows = self._draws_a_task(len(job.values), chunks, stays)
        return [
            task(paths, slice(first, first + rows))
            for paths in chunks
            for first in range(0, len(job.values), rows)
        ]

    def _mean_stays(self, block: Block) -> tuple[float, float]:
        """Try a few paths, which also meets the jump limit early.

        Return a path's stays, or with events its waits, and the rows that it would have recorded.
        """
        accounts, _ = self.treatment.walk(self.routines, block)
        counts = accounts.get("waits", accounts["rows"]), accounts["rows"]
        stays, records = (max(each.sum() / math.prod(block.shape), 2.0) for each in counts)
        return stays, records

    def _chunks_for(self, stays: float) -> list[range]:
        """Cut up the paths of a draw. That sets the rounding, so no request may change it."""
        most, least = (_STAYS_HELD, 1_000) if self.treatment.pooled else (_MOST_STAYS, 64)
        size = self.index.size
        count = math.ceil(size / int(np.clip(most / stays, least, _MOST_PATHS)))
        return [range(size * k // count, size * (k + 1) // count) for k in range(count)]

    def _draws_a_task(self, draws: int, chunks: list[range], stays: float) -> int:
        strategies, paths = len(self.spec.population.strategies), len(chunks[0])
        effort = strategies * paths * stays * self.routines.effort
        share = draws * len(chunks) / _FEWEST_TASKS
        rows = np.clip(share, _LEAST_EFFORT / effort, _MOST_EFFORT / effort)
        values = strategies * self._values_held(paths, stays) + self._results_a_draw(shares=False)
        return max(1, int(min(rows, _MOST_VALUES / values, 10_000)))

    def _values_held(self, paths: int, stays: float) -> float:
        """Return roughly how many numbers a task holds for each draw and strategy."""
        has_start_shares = sum(not is_zero(share) for share in self.spec.start) > 1
        each_path = len(self.routines.large_inputs) + has_start_shares + 8 * stays * self.keep_paths
        bins = sum(count or 0 for count in self.routines.needs.accounts.values())
        groups = len(self.spec.population.groups)
        return paths * each_path + groups * bins + self.treatment.values_a_draw(paths)

    def _results_a_draw(self, shares: bool = True) -> int:
        """Return how many numbers a draw gives. A task does not hold the states' `shares`."""
        population = self.spec.population
        states, measures = len(self.spec.states), 2 * len(self.spec.measures)
        times, starts = (0 if each is None else len(each) for each in (self.times, self.starts))
        cells = len(population.strategies) * len(population.groups)
        rows = (
            states * shares
            + 4 * len(attribute_columns(self.spec.attributes)) * self.sums_attributes
        )
        return cells * (states * measures + rows * times + starts * measures)

    def _require_room(self, draws: int, stays: float) -> None:
        what = f"The results of {draws:,} draws"
        require_memory(
            8 * (draws + 3) * self._results_a_draw(), what, "Use fewer draws, groups or times."
        )
        if self.keep_paths:
            paths = draws * len(self.spec.population.strategies) * self.index.size
            require_memory(
                paths * stays * (BYTES_PER_STAY + 24 * len(self.spec.attributes.starts)),
                f"Keeping {paths:,} paths, of about {stays:.3g} rows each,",
                "Leave out keep_paths, which totals and state probabilities do not need, or use "
                "fewer draws, patients or replicates. The first draws of a run repeat exactly with "
                "the same seed.",
            )

    def run(self, task: Task) -> Result:
        """Simulate one task."""
        block = self.block(task)
        if task.rows.start == 0:
            self._check_curves(block.first_draw())
        accounts, nodes = self.treatment.walk(self.routines, block, self._poll)
        accumulator = Accumulator(block, self.books)
        for entry in self.routines.entries:
            accumulator.add(entry, accounts)
        self.treatment.book(accumulator, accounts, nodes)
        # A task that has all of a draw's paths gives its means; others give sums.
        is_whole = len(task.paths) == self.index.size
        totals = self.index.totals if is_whole else np.ones(block.cells[2])
        sums = {"amounts": accumulator.amounts / totals[:, None, None, None]}
        if self.starts is not None:
            sums["timed"] = accumulator.timed / totals[:, None, None, None]
        changes = None
        if self.times is not None:
            changes = accounts[OCCUPANCY].reshape(*block.cells, len(self.spec.states), -1)
        if self.sums_attributes and self.times is not None:
            summed = attribute_sums(accounts["attributes"], self.times)
            sums["attributes"] = summed / totals[:, None, None]
        tables = self.routines.needs.tables
        records = {name: labelled(accounts[name], block, task.rows.start) for name in tables}
        return Result(block.chunk.groups, sums, changes, records, block.scope.findings())

    def _check_curves(self, block: Block) -> None:
        """Refuse a bad input even in a state that the patient happens not to reach."""
        for (origin, _), curve in self.spec.curves.items():
            if history_in(curve):
                continue
            if history_in(self.spec.start) or np.any(block.first_states != origin):
                curve._check_inputs(block.scope)

    def _poll(self) -> None:
        """End a task on another thread, once Ctrl-C or an error has ended the run."""
        if not self.is_wanted:
            raise CancelledError

    def notes(self) -> list[str]:
        """Return what a summary should say of the run."""
        found = [f"Simulated: {self.index.size:,} paths for each draw and strategy."]
        if opaque := sorted(set(map(repr, self.routines.opaque))):
            found.append(
                "This run was slow, as it had to call Python for each life, in "
                f"{', '.join(opaque)}. A formula in NumPy's ufuncs and hs.where is compiled."
            )
        return found


def simulate_tallies(spec: IndividualSpecification, job: Job) -> ResultArrays:
    """Simulate every draw of a job."""
    if job.details and job.options.get("times") is None:
        return ResultArrays(np.empty(0))
    engine = Engine(spec, job)
    try:
        whole = add_up(engine, job)
    finally:
        engine.is_wanted = False
    whole.times, whole.starts, whole.notes = engine.times, engine.starts, engine.notes()
    whole.paths_a_draw, whole.effective_paths = engine.index.size, engine.index.effective_paths
    merge_flags(whole.flags, heavy_tails(spec))
    engine.treatment.finish(whole, job)
    return whole


def add_up(engine: Engine, job: Job) -> ResultArrays:
    """Run a job on an engine, which may be one that has run others."""
    tasks, index, whole = engine.tasks(job), engine.index, ResultArrays(np.empty(0))
    is_split = len(tasks[0].paths) < index.size
    results = map_tasks(
        Engine.run,
        engine,
        tasks,
        threads=job.threads,
        executor=job.executor,
        description="Simulating",
    )
    sums: dict[str, Floats] = {}
    records: dict[Hashable, list[Columns]] = {}
    cells = len(job.values), len(engine.spec.population.strategies), len(index.totals)
    times = 0 if engine.times is None else len(engine.times)
    occupancy = Occupancy((*cells, len(engine.spec.states), times), index.totals, is_split)
    for task, result in zip(tasks, results, strict=True):
        for name, array in result.sums.items():
            if name not in sums:
                sums[name] = np.zeros((*cells, *array.shape[3:]))
            if is_split:
                sums[name][task.rows, :, result.groups] += array
            else:
                sums[name][task.rows] = array
        if result.changes is not None:
            occupancy.add(task.rows, result.groups, result.changes)
        for table, columns in result.records.items():
            records.setdefault(table, []).append(columns)
        merge_flags(whole.flags, result.flags)
    for name, array in sums.items():
        if is_split:
            array /= index.totals.reshape(-1, *[1] * (array.ndim - 3))
        setattr(whole, name, array)
    if engine.times is not None:
        whole.occupancy = occupancy.shares()
    if engine.keep_paths:
        spec, draws = engine.spec, job.values.index.to_numpy()
        whole.paths = paths_frame(records["stays"], draws, spec.population.names, spec.states.names)
        whole.history = history_frame(records["events"], draws, spec) if spec.events else None
    if engine.sums_attributes:
        whole.attribute_names = list(attribute_columns(engine.spec.attributes))
    return whole
