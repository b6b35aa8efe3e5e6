"""Evaluate compiled quantities on a scope's grid of draws, strategies, patients and times.

The lanes run along one axis, usually time, so a curve's parameters are one number for a whole row.
A part that varies along fewer axes than the whole runs first, as a program of its own. So in
``exp(shape * (log(t) - log(scale)))``, ``log(t)`` is worked out once for all draws and patients.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hesimstats._kernels import interpreter, vector
from hesimstats._kernels.on_grid import OnGrid
from hesimstats.compiler.graph import LEAVES, PATH, Value, cost_of, reachable
from hesimstats.compiler.lower import Bindings, Lowering
from hesimstats.compiler.program import Program
from hesimstats.compiler.schedule import Routine, Scheduler
from hesimstats.quantities.primitives import Table
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import Scope
from hesimstats.quantities.variables import Variable

Array = NDArray[np.float64]
Positions = NDArray[np.intp]
Refusal = Callable[[float, str], Exception]
# Below this many points, a further program would cost more to set up than it saves.
_WORTH_STAGING = 20_000
# A part with this many points is slower to store and read back than to work out two or three times.
_OUT_OF_CACHE = 100_000
# Rows shorter than this spend too much of their time between instructions.
_SHORTEST_ROW = 32


@dataclass
class _Stage:
    """A routine that stores some values, and the values that it loads.

    Setting it up on a machine can take longer than running it. So those that no thread is using
    are kept in `idle`, by instruction set, unless they hold a table that depends on the scope.
    """

    scheduler: Scheduler
    routine: Routine
    loads: list[Value]
    integrates: bool
    is_reusable: bool
    idle: dict[str, list[interpreter.Routine]] = field(default_factory=dict)


class _Results(NamedTuple):
    """What one stage gives."""

    values: list[Array]
    gaps: tuple[Positions, ...]  # If asked for, the index of the points at which any is NaN.
    program: Program | None  # Unless it was set up before.


class GridFormulas:
    """Some quantities, compiled once. The scope gives the `variables` that the lanes run over."""

    def __init__(
        self, outputs: Sequence[Quantity], variables: Sequence[Variable], strict: bool = False
    ) -> None:
        self.quantities, self.variables = outputs, variables
        self.lowering = Lowering(strict=strict)
        own = {variable.key: self.lowering.input(variable) for variable in variables}
        self.lanes = set(reachable(own.values()))
        for value in self.lanes:
            value.varies |= PATH * (value.op != "constant")
        bindings = Bindings(own)
        self.outputs = [self.lowering(output, bindings) for output in outputs]
        self.inputs = [value for value in reachable(self.outputs) if value.op == "input"]
        self._stages: dict[tuple[object, ...], _Stage] = {}
        self.layouts: dict[tuple[int, ...], _Layout] = {}

    def __call__(self, scope: Scope) -> list[Array]:
        """Return each quantity's values. Those that rest on a refused input are NaN."""
        run = self.run(scope)
        run.find(self.outputs)
        return [run.known[value] for value in self.outputs]

    def sound(self, scope: Scope, refusal: Refusal, *, amounts: bool = False) -> list[Array]:
        """Return the values, refusing any NaN by its cause, and any that is below 0.

        `amounts` may be below 0, but must be finite.

        `refusal` takes a bad value and its place, and serves if no check explains it.
        """
        found = self(scope)
        for k, values in enumerate(found):
            if not (np.isfinite(values).all() if amounts else values.min(initial=0.0) >= 0):
                bad = ~(np.isfinite(values) if amounts else values >= -1e-7)
                explained = partial(self._explained, scope, values, bad, refusal)
                found[k] = scope.vetted(np.maximum(values, 0.0), bad, explained)
        return found

    def _explained(
        self, scope: Scope, values: Array, bad: NDArray[Any], refusal: Refusal, place: str
    ) -> Exception:
        point = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        cause = self._strict.cause(scope, bad.shape, point, place)
        return cause or refusal(float(values[point]), place)

    def mended(
        self, scope: Scope, slower: Callable[[Scope], list[Array]], reads: Collection[str]
    ) -> list[Array]:
        """Return the values, taken from a slower function at the points where any is NaN.

        `reads` holds the keys of the leaves which that function may need.
        """
        run = self.run(scope)
        if run.has_both_clocks and run.is_steady():
            inputs = run.known
            last = {x: inputs[x][..., -1:] if inputs[x].ndim else inputs[x] for x in self.inputs}
            found, gaps, _ = Run(self, scope, last).with_gaps()
            if not gaps[0].size:
                return found
        found, gaps, _ = run.with_gaps()
        if not gaps[0].size:
            return found
        leaves = [scope.leaf(key) for key in reads if scope.has(key)]
        shape = np.broadcast_shapes(found[0].shape, *map(np.shape, leaves))
        if not shape:
            return slower(scope)
        if shape != found[0].shape:  # The slower function may vary along further axes.
            found = [np.array(np.broadcast_to(values, shape)) for values in found]
            gaps = np.nonzero(reduce(np.logical_or, map(np.isnan, found)))
        for values, some in zip(found, slower(scope.select(shape, gaps)), strict=True):
            values[gaps] = some
        return found

    def run(self, scope: Scope) -> "Run":
        """Return an evaluation that has only its inputs so far."""
        return Run(self, scope, self._values(scope))

    def _values(self, scope: Scope) -> dict[Value, Array]:
        return {value: self.lowering.inputs[value.detail].values(scope) for value in self.inputs}

    @cached_property
    def _strict(self) -> "GridFormulas":
        return GridFormulas(self.quantities, self.variables, strict=True)

    def cause(
        self, scope: Scope, shape: tuple[int, ...], point: tuple[int, ...], place: str
    ) -> Exception | None:
        """Run one point of a grid again, and return the error for the first check to fail."""
        inputs = self._values(scope)
        wide = np.broadcast_shapes(shape, *(values.shape for values in inputs.values()))
        point = (0,) * (len(wide) - len(point)) + point
        mask = np.zeros(wide, dtype=bool)
        mask[point] = True
        run = Run(self, scope, {x: np.broadcast_to(v, wide)[point] for x, v in inputs.items()})
        program = run.execute(self.outputs, [], 0).program
        assert program is not None
        return program.refusal(place, lambda each: scope.only_where(mask, each.node))

    def stage(self, outputs: Sequence[Value], staged: Sequence[Value]) -> _Stage:
        """Return the routine for some values, given others."""
        key = (*outputs, None, *staged)
        if key not in self._stages:
            graph, scheduler = self.lowering.graph, Scheduler(self.lowering.graph.strict)
            needed = list(reachable(outputs, lambda x: () if x in staged else (*x.inner, *x.args)))
            loads = [value for value in needed if value.op == "input" or value in staged]
            stores = [graph.raw("store", value, detail=k) for k, value in enumerate(outputs)]
            routine = scheduler.routine(stores, [], {value: value for value in loads})
            integrates = any(value.op == "integral" and value not in staged for value in needed)
            tables = [
                self.lowering.tables[x.detail if x.op == "lookup" else x.detail[0]]
                for x in needed
                if x.op in ("lookup", "search") and x not in staged
            ]
            is_reusable = not graph.strict and all(isinstance(table, Table) for table in tables)
            # An integral keeps its panels, and a function in Python may change between runs.
            is_reusable &= not (integrates and any(x.op == "call" for x in needed))
            self._stages[key] = _Stage(scheduler, routine, loads, integrates, is_reusable)
        return self._stages[key]


def on_arrays(formula: Callable[..., Quantity], count: int) -> Callable[..., Array]:
    """Return a function of some arrays that broadcast, from its formula in quantities."""
    variables = [Variable(f"operand:{k}") for k in range(count)]
    compiled = GridFormulas([formula(*variables)], variables)

    def function(*arrays: ArrayLike) -> Array:
        leaves = {x.key: np.asarray(a, float) for x, a in zip(variables, arrays, strict=True)}
        (values,) = compiled(Scope(leaves))
        return np.array(np.broadcast_arrays(values, *leaves.values())[0])

    return function


class _Layout:
    """The axes along which each value varies, given the inputs'. Bit 0 is the last axis."""

    def __init__(self, inputs: dict[Value, int]) -> None:
        self._axes = inputs
        self._parts: dict[tuple[tuple[Value, ...], int], list[Value]] = {}

    def axes(self, value: Value) -> int:
        if value not in self._axes:
            found = 0
            for part in (*value.inner, *value.args):
                found |= self.axes(part)
            self._axes[value] = found
        return self._axes[value]

    def smaller_parts(self, outputs: tuple[Value, ...], axes: int) -> list[Value]:
        """Return the parts of some values that do without any of some axes, and are not trivial."""

        def is_smaller(value: Value) -> bool:
            return bool(axes & ~self.axes(value)) and not value.loops and value.op not in LEAVES

        def onward(value: Value) -> tuple[Value, ...]:
            return () if is_smaller(value) else (*value.inner, *value.args)

        if (outputs, axes) not in self._parts:
            parts = filter(is_smaller, reachable(outputs, onward))
            self._parts[outputs, axes] = [x for x in parts if self.axes(x) and cost_of([x], 2) > 2]
        return self._parts[outputs, axes]


class Run:
    """One evaluation. A set of axes is held as bits, as in `_Layout`."""

    def __init__(self, formulas: GridFormulas, scope: Scope, inputs: dict[Value, Array]) -> None:
        self.formulas, self.scope, self.known = formulas, scope, inputs
        self.shape = np.broadcast_shapes(*{values.shape for values in inputs.values()})
        axes = {
            value: sum(1 << k for k, n in enumerate(values.shape[::-1]) if n != 1)
            for value, values in inputs.items()
        }
        self.layout = formulas.layouts.setdefault(tuple(axes.values()), _Layout(axes))

    @property
    def axes(self) -> int:
        """The axes along which any output varies."""
        return reduce(or_, map(self.layout.axes, self.formulas.outputs))

    @property
    def has_both_clocks(self) -> bool:
        """Whether the grid has several tunnels, on a further first axis, and several times."""
        return len(self.shape) == 5 and min(self.shape[0], self.shape[-1]) > 1

    def shape_on(self, axes: int) -> tuple[int, ...]:
        """Return the shape of a value that varies along some axes."""
        last = len(self.shape) - 1
        return tuple(n if axes >> (last - k) & 1 else 1 for k, n in enumerate(self.shape))

    def find(self, values: Sequence[Value]) -> None:
        """Work out some values, together with any others that vary along the same axes."""
        groups: dict[int, list[Value]] = {}
        for value in dict.fromkeys(values):
            if value not in self.known:
                groups.setdefault(self.layout.axes(value), []).append(value)
        for axes, outputs in groups.items():
            found = self.execute(outputs, self.staged(outputs, axes), axes).values
            self.known.update(zip(outputs, found, strict=True))

    def with_gaps(self) -> _Results:
        """Return all the outputs, on one grid, and where any is NaN."""
        outputs, axes = self.formulas.outputs, self.axes
        return self.execute(outputs, self.staged(outputs, axes), axes, finds_gaps=True)

    def is_steady(self) -> bool:
        """Return whether the outputs are the same all along the last axis.

        ``where(time < 2, f(time, stay), g(stay))`` is so on a grid whose times are all past 2.
        """
        first_and_last = 1 << len(self.shape) - 1 | 1

        def onward(value: Value) -> tuple[Value, ...]:
            if not self.layout.axes(value) & 1:
                return ()
            test = value.args[0] if value.op == "where" else None
            # A test that does without the first axis is cheap.
            if test and not test.loops and self.layout.axes(test) & first_and_last == 1:
                self.find([test])
                for side, truth in zip(value.args[1:], (1, 0), strict=True):
                    if (self.known[test] == truth).all():
                        return (side,)
            return *value.inner, *value.args

        used = reachable(self.formulas.outputs, onward)
        return not any(x.op == "input" and self.layout.axes(x) & 1 for x in used)

    def staged(self, outputs: Sequence[Value], axes: int) -> list[Value]:
        """Work out those parts of some values that are worth a program of their own."""
        shape = self.shape_on(axes)
        size = math.prod(shape)
        if size < _WORTH_STAGING:
            return []
        saving = sum(1 << k for k, n in enumerate(shape[::-1]) if n > 3 or size < n * _OUT_OF_CACHE)
        parts = self.layout.smaller_parts(tuple(outputs), axes & saving)
        self.find(parts)
        return parts

    def _lane_axis(self, stage: _Stage, shape: tuple[int, ...]) -> int:
        """Return the axis for the lanes: if it is long enough, one that no parameter varies on."""
        taken = 0
        for value in stage.loads:
            if value.op == "input" and value not in self.formulas.lanes:
                taken |= self.layout.axes(value)
        pairs = zip(shape, self.shape_on(taken), strict=True)
        free = [n if used == 1 else 0 for n, used in pairs]
        lengths = free if max(free) >= (3 if stage.integrates else _SHORTEST_ROW) else list(shape)
        return max(range(len(shape)), key=lambda k: (lengths[k], k))

    def execute(
        self, outputs: Sequence[Value], staged: Sequence[Value], axes: int, finds_gaps: bool = False
    ) -> _Results:
        """Work out some values from those that are staged."""
        stage, shape = self.formulas.stage(outputs, staged), self.shape_on(axes)
        wide = shape or (1,)
        axis = self._lane_axis(stage, wide) if shape else 0
        order = [*(k for k in range(len(wide)) if k != axis), axis]
        results = [np.empty([wide[k] for k in order]) for _ in outputs]
        with self.set_up(stage, order, results) as (on_grid, program):
            gaps = on_grid.run(watch=finds_gaps)
        back = np.argsort(order)
        places = np.unravel_index(gaps, results[0].shape) if len(gaps) else [gaps] * len(wide)
        values = [result.transpose(back).reshape(shape) for result in results]
        return _Results(values, tuple(places[k] for k in back), program)

    @contextmanager
    def set_up(
        self, stage: _Stage, order: Sequence[int], results: list[Array]
    ) -> Iterator[tuple[OnGrid, Program | None]]:
        """Lend a stage's routine, ready to fill results whose axes are in some order."""
        shape = [results[0].shape[k] for k in np.argsort(order)]
        arrays = [np.broadcast_to(self.known[x], shape).transpose(order) for x in stage.loads]
        idle, program = stage.idle.setdefault(vector.instruction_set(), []), None
        try:
            routine = idle.pop()
        except IndexError:
            sources = [*stage.loads, *range(len(results))]
            program = Program(self.formulas.lowering, stage.scheduler, self.scope, sources)
            routine = program.routine(stage.routine)
        yield OnGrid(routine, arrays + results, len(results)), program
        if stage.is_reusable:
            idle.append(routine)
