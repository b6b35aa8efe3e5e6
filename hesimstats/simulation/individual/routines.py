"""A model's routines, one for each stage: how they are scheduled, and how they are run."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hesimstats._kernels import walker
from hesimstats._kernels.accounts import Rows
from hesimstats._kernels.quadrature import MOST_CASES
from hesimstats._memory import on_huge_pages
from hesimstats.compiler.graph import LEAVES, MEMORY, PATH, Value, cost_of, reachable
from hesimstats.compiler.lower import Lowering
from hesimstats.compiler.program import Program
from hesimstats.compiler.schedule import Routine, Scheduler
from hesimstats.errors import InputError, quoted
from hesimstats.quantities.functions import Applied
from hesimstats.quantities.quantity import Quantity
from hesimstats.simulation.individual.event_stages import EventStages
from hesimstats.simulation.individual.graph import Graph
from hesimstats.simulation.individual.paths import Block, Floats
from hesimstats.simulation.individual.stages import OCCUPANCY, START, Request, Stage, Stages
from hesimstats.simulation.individual.writer import Needs, reached

# In additions: what a value must cost to be worth keeping for the other strategies, and the most
# that it may cost if some paths do not need it.
_WORTH_KEEPING, _MOST_WASTED = 8, 60
# The same for a value that a stage would otherwise work out each time that a path passes it.
_MOST_WASTED_IN_A_LIFE = 400


class Routines:
    """The compiled routines of a model. Threads may share them.

    Attributes
    ----------
    entries : list of Entry
        The accounts that the rewards are summed in.
    effort : float
        Roughly the additions that a stay takes, or with events, a wait and what follows it.
    """

    def __init__(self, graph: Graph, request: Request, strict: bool = False) -> None:
        self.spec, self.graph, self.request = graph.spec, graph, request
        self.lowering, self.needs = _lowering_for(graph, strict), Needs()
        kind = EventStages if self.spec.events else Stages
        written = kind(graph, request, self.lowering, self.needs)
        written.write()
        self.stages, self.last_stages = written.stages, written.last_stages
        self.entries, self.scheduler = written.entries, Scheduler(strict)
        roots = self._find_what_is_read()
        self.effort = cost_of(roots) / len(written.followed) + 20
        self.kept: list[Hashable] = []
        self.routines = self._schedule()

    def _find_what_is_read(self) -> list[Value]:
        """Set the inputs and the memory that the results depend on, and return all that counts."""
        stages = self.stages.values()
        roots = [root for stage in stages for root in (stage.target, *stage.writer.effects)]
        new, seen = list(roots), set[Value]()
        self.read: set[tuple[str, Any]] = set()
        self.memory: list[Hashable] = []
        while new:
            met = list(reachable(new, lambda x: () if x in seen else (*x.inner, *x.args)))
            leaves = [x for x in met if x.op in ("input", "source") and x not in seen]
            seen.update(met)
            self.read |= {(leaf.op, leaf.detail) for leaf in leaves}
            names = [leaf.detail[1] for leaf in leaves if leaf.varies & MEMORY]
            self.memory += names
            new = [
                x.writer.stores[name] for x in stages for name in names if name in x.writer.stores
            ]
            roots += new
        return roots

    @property
    def large_inputs(self) -> list[Quantity]:
        """Those that NumPy has to evaluate for every draw and patient."""
        lowering = self.lowering
        nodes = [x.node for k, x in enumerate(lowering.inputs) if ("input", k) in self.read]
        return [
            x for x in nodes if "draw" in x._needs and lowering.varies_by(x) & lowering.by_patient
        ]

    @property
    def opaque(self) -> list[Quantity]:
        """The functions in Python that are called for each life."""
        calls = [call.node for call in self.lowering.opaque.values()]
        return [*calls, *(x for x in self.large_inputs if isinstance(x, Applied))]

    def _effects(self, stage: Stage) -> list[Value]:
        """Return what a stage does. All new memory is worked out before any is written."""
        graph, stores = self.lowering.graph, stage.writer.stores
        wanted = {name: self._apart(stores[name]) for name in self.memory if name in stores}
        writes = [graph.raw("store", x, detail=_in_memory(name)) for name, x in wanted.items()]
        return [*stage.writer.effects, *wanted.values(), *writes]

    def _apart(self, value: Value) -> Value:
        """Return a value that lasts while the memory is written to. A load only points at it."""
        is_loaded = value.op in ("source", "after") and value.varies & MEMORY
        return self.lowering.graph.raw("provided", value, value) if is_loaded else value

    def _keep(self, values: list[Value]) -> tuple[dict[Value, Hashable], list[Value]]:
        """Return a new source for each of some values, and the effects that store them there."""
        names: dict[Value, Hashable] = {
            x: ("kept", len(self.kept) + k) for k, x in enumerate(values)
        }
        self.kept += names.values()
        return names, [self.lowering.graph.raw("store", x, detail=k) for x, k in names.items()]

    def _schedule(self) -> dict[int, tuple[Routine | None, Routine]]:
        """Return each stage's routine for what all strategies share, and its routine for the rest.

        What a stage that recurs would work out again and again, the start works out for it.
        """
        is_plain = self.scheduler.strict
        effects = {number: self._effects(stage) for number, stage in self.stages.items()}
        again = [
            root
            for number, stage in self.stages.items()
            for root in (stage.target, *effects[number])
            if stage.recurs and not is_plain
        ]
        for_life, stores = self._keep(_constant_for_life(again))
        effects[START] += stores
        routines = {}
        for number, stage in self.stages.items():
            known, shared = for_life if stage.recurs else {}, None
            if len(self.spec.population.strategies) > 1 and not (is_plain or stage.recurs):
                known, stores = self._keep(_common_values([stage.target, *effects[number]]))
                shared = self.scheduler.routine(stores, []) if stores else None
            routines[number] = (
                shared,
                self.scheduler.routine(effects[number], [self._apart(stage.target)], known),
            )
        return routines

    def run(
        self,
        block: Block,
        extras: Mapping[Hashable, Any] | None = None,
        poll: Callable[[], None] | None = None,
    ) -> dict[Hashable, Any]:
        """Walk a block's paths, and return the accounts as (draw, strategy, group, bin).

        `extras` holds what each pooled term asks for. Any records come as tables of rows.
        """
        _, accounts, stopped = self._walk(block, extras or {}, poll)
        if stopped is not None:
            raise self._strict._refusal(block, extras or {}, *stopped)
        tables = {name: accounts.pop(name).array() for name in self.needs.tables}
        return {name: sums.reshape(*block.cells, -1) for name, sums in accounts.items()} | tables

    @cached_property
    def _strict(self) -> "Routines":
        """The same routines with every check reporting, to find the cause of a failure."""
        return Routines(self.graph, self.request, strict=True)

    def _walk(
        self,
        block: Block,
        extras: Mapping[Any, Any],
        poll: Callable[[], None] | None = None,
        only: tuple[int, ...] | None = None,
    ) -> tuple[Program, dict[Hashable, Any], Any]:
        """Walk every path, or `only` one draw, strategy and path."""
        inputs = self._inputs(block, extras)
        strategies, keys, labels = block.shape[1], block.keys, block.chunk.label
        bounds = block.chunk.bounds
        if only is not None:
            point = tuple(slice(k, k + 1) for k in only)
            inputs = {name: np.broadcast_to(x, block.shape)[point] for name, x in inputs.items()}
            strategies, keys, labels, bounds = 1, keys[point[0]], labels[point[2]], np.arange(2)
        whole = np.int64 if self.request.weighted else np.int32
        accounts: dict[Any, Any] = {name: Rows(width) for name, width in self.needs.tables.items()}
        for name, bins in self.needs.accounts.items():
            shape = math.prod(block.cells), bins or extras[name, "bins"]
            accounts[name] = on_huge_pages(shape, whole if name == OCCUPANCY else float)
            accounts[name].fill(0)
        memory = [_in_memory(name) for name in self.memory]
        sources = [*inputs, ("source", "key"), *memory, *self.kept]
        scope = block.scope.at({x.name: extras[x.name, "table"] for x in self.request.pooled})
        program = Program(self.lowering, self.scheduler, scope, sources, memory, accounts, poll)
        stages: list[walker.Stage | None] = [None] * (max(self.stages) + 2)
        for number, (shared, routine) in self.routines.items():
            stages[number] = walker.Stage(
                None if shared is None else program.routine(shared),
                program.routine(routine),
                self.stages[number].targets,
                waits=number in self.last_stages,
                recurs=self.stages[number].recurs,
            )
        arrays = list(inputs.values())
        walk = walker.Walker(
            program.machine, stages, arrays, strategies, keys, labels, bounds, len(memory)
        )
        return program, accounts, walk.run()

    def _inputs(self, block: Block, extras: Mapping[Any, Any]) -> dict[Hashable, Floats]:
        """Return each array that the routines load, by (draw, strategy, path)."""
        found: dict[Hashable, Floats] = {}
        for k, each in enumerate(self.lowering.inputs):
            if ("input", k) in self.read:
                is_fixed = "draw" not in each.node._needs
                memo = block.chunk.memo if is_fixed else {}
                if (self, k) not in memo:
                    memo[self, k] = block.by_path(each.values(block.scope))
                found["input", k] = memo[self, k]
        for name in self.needs.given:
            if ("source", name) in self.read:
                values = extras[name] if name in extras else self._given(block, name)
                found["source", name] = np.array(values, dtype=float, ndmin=3)
        return found

    def _given(self, block: Block, name: Hashable) -> Any:
        limit, horizon = block.by_path(block.chunk.limits[None, None]), self.spec.horizon
        match name:
            case "first":
                return block.first_states
            case "lattice":
                return block.lattice
            case "weight":
                return block.chunk.weight
            case "end":
                return np.minimum(limit, horizon)
            case "cut_to":
                return np.where(limit <= reached(horizon), self.spec.death or 0, -1)
        axis = ["draw", "strategy", "path"].index(str(name))
        return np.ogrid[tuple(map(slice, block.shape))][axis]

    def _refusal(
        self,
        block: Block,
        extras: Mapping[Any, Any],
        draw: int,
        strategy: int,
        path: int,
        stage: int,
    ) -> Exception:
        """Walk one path again with every check on, and return the error for the first to fail."""
        population, chunk = self.spec.population, block.chunk
        patient = int(chunk.patient[path])
        row = population.patients.index[patient]
        place = (
            f" (draw {block.draws[draw]}, strategy {quoted(population.names[strategy])}, "
            f"patient {patient}{'' if row == patient else f' in row {quoted(row)}'})"
        )
        program, _, _ = self._walk(block, extras, only=(draw, strategy, path))
        mask = np.zeros((*block.shape[:2], chunk.profiles, 1), dtype=bool)
        mask[draw, strategy, chunk.profile[path]] = True
        cause = program.refusal(place, lambda each: block.scope.only_where(mask, each.node))
        state = self.stages.get(stage, self.stages[START]).writer.state
        when = "at the start" if state is None else f"in {quoted(self.spec.states.names[state])}"
        return cause or InputError(
            f"A time or an amount {when} is no finite number{place}. Look for an overflow, or a "
            "curve that is undefined at some time."
        )


def _lowering_for(graph: Graph, strict: bool) -> Lowering:
    spec, population = graph.spec, graph.spec.population
    kinds = len(population.profiles(spec.columns)[0])
    by_patient, by_strategy = (
        frozenset(f"column:{name}" for name in columns)
        for columns in (population.patients.columns if kinds > 1 else (), population.strategies)
    )
    labels = {f"attribute:{name}" for name in spec.attributes.labels}
    labels |= {"state"} if any(isinstance(name, str) for name in spec.states.names) else set()
    return Lowering(
        by_patient,
        by_strategy,
        strict,
        frozenset(labels),
        is_walked=True,
        is_varied=kinds > MOST_CASES,
    )


def _in_memory(name: Hashable) -> Hashable:
    return "source", ("memory", name)


def _constant_for_life(roots: list[Value]) -> list[Value]:
    """Return the values that differ by path, but are the same each time that it passes."""

    def is_kept(value: Value) -> bool:
        if value.varies & (PATH | MEMORY) != PATH or value.loops or value.op in LEAVES:
            return False
        return cost_of([value], _MOST_WASTED_IN_A_LIFE) <= _MOST_WASTED_IN_A_LIFE

    return list(
        filter(is_kept, reachable(roots, lambda x: () if is_kept(x) else (*x.inner, *x.args)))
    )


def _common_values(roots: list[Value]) -> list[Value]:
    """Return the costly values that differ by path, but not by strategy or by what went before."""
    certain = set(reachable(roots, lambda x: x.args[:1] if x.op == "where" else x.args))

    def is_kept(value: Value) -> bool:
        if value.varies != PATH or value.loops or value.op in LEAVES:
            return False
        cost = cost_of([value], _MOST_WASTED, lambda part: not part.varies)
        return cost >= _WORTH_KEEPING and (cost <= _MOST_WASTED or value in certain)

    met = reachable(roots, lambda x: () if is_kept(x) else (*x.inner, *x.args))
    return list(filter(is_kept, met))
