"""Put a graph's values in order, as routines of instructions on a few reused registers.

In ``integral(a * exp(b) * t)``, the integrand runs many times, but ``a * exp(b)`` does not change.
So it is placed in the routine outside, and the integrand captures it. A costly side of a ``where``
likewise gets a routine of its own, which runs on only the lanes that choose it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hesimstats.compiler.graph import ELEMENTWISE, LEAVES, PATH, Value, cost_of, reachable

# Packing lanes for a branch takes about as long as this many additions.
_WORTH_A_BRANCH = 24


@dataclass(eq=False)
class Instruction:
    """One step: ``out = op(*operands)``. Registers are numbered, and constants' are below 0.

    A loop or an integral has `routines`, which work out its `formulas`.
    """

    op: str
    out: int
    operands: list[int]
    detail: Any = None
    routines: list["Routine"] = field(default_factory=list)
    formulas: tuple[Value, ...] = ()


@dataclass(eq=False)
class Routine:
    """Some instructions. Each capture pairs a register of the caller with one of its own."""

    code: list[Instruction] = field(default_factory=list)
    captures: list[tuple[int, int]] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    results: list[int] = field(default_factory=list)

    def instructions(self) -> Iterator[Instruction]:
        """Yield every instruction, those of inner routines too."""
        for instruction in self.code:
            yield instruction
            for routine in instruction.routines:
                yield from routine.instructions()


class _Region:
    """A routine that is being written. `loop` is the bit of its own variables, if it has any."""

    def __init__(self, parent: "_Region | None", loop: int, certain: set[Value]) -> None:
        self.parent, self.loop, self.certain = parent, loop, certain
        self.routine = Routine()
        self.held: dict[Value, int] = {}


class Scheduler:
    """Writes routines that will share one machine.

    Parameters
    ----------
    strict : bool
        Work out nothing before it is known to be needed, so that a failed check is the cause.
    """

    def __init__(self, strict: bool = False) -> None:
        self.strict, self.registers = strict, 0
        self.constants: dict[Value, int] = {}
        self._count = 0
        self._sources: Mapping[Value, Any] = {}

    def routine(
        self,
        effects: Sequence[Value],
        results: Sequence[Value],
        sources: Mapping[Value, Any] | None = None,
    ) -> Routine:
        """Return a routine that does some things in order, and leaves some results.

        The values in `sources` are not worked out, but loaded from the source named there.
        """
        self._sources = sources or {}
        region = self._region(None, [*results, *effects])
        region.routine.results = [self._fetch(value, region) for value in results]
        for value in effects:
            self._fetch(value, region)
        _Registers(self).assign(region.routine, {})
        return region.routine

    def _region(self, parent: _Region | None, roots: Sequence[Value], loop: int = 0) -> _Region:
        def always(value: Value) -> tuple[Value, ...]:
            if value in self._sources or (parent is not None and value in parent.certain):
                return ()
            return value.args[:1] if value.op == "where" else value.args

        return _Region(parent, loop, set(reachable(roots, always)))

    def _new(self) -> int:
        self._count += 1
        return self._count

    def _is_outside(self, value: Value, region: _Region) -> bool:
        """Return whether a value is better worked out by a routine that calls this one."""
        outer: _Region | None = region
        while outer is not None and not value.loops & outer.loop:
            if outer.loop and (outer is region or not self.strict):
                return True
            outer = outer.parent
            if outer is not None and (value in outer.held or value in outer.certain):
                return True
        is_loaded = value.op in LEAVES or value in self._sources
        return is_loaded and region.parent is not None and not value.loops & region.loop

    def _fetch(self, value: Value, region: _Region) -> int:
        """Return the register that holds a value in a region, writing its code if need be."""
        if value.op == "constant":
            return self.constants.setdefault(value, -1 - len(self.constants))
        if value not in region.held:
            if self._is_outside(value, region):
                assert region.parent is not None
                region.held[value] = self._new()
                region.routine.captures.append(
                    (self._fetch(value, region.parent), region.held[value])
                )
            elif value.op == "after":  # The first operand, once the others have had their effects.
                region.held[value] = [self._fetch(arg, region) for arg in value.args][0]  # noqa: RUF015
            else:
                instruction = self._instruction(value, region)
                region.routine.code.append(instruction)
                region.held[value] = instruction.out
        return region.held[value]

    def _instruction(self, value: Value, region: _Region) -> Instruction:
        if value in self._sources or value.op in LEAVES:
            source = self._sources.get(value, (value.op, value.detail))
            return Instruction("load", self._new(), [], source)
        if value.op == "where" and self._is_lazy(value, region):
            test = self._fetch(value.args[0], region)
            sides = [self._inner(region, [side]) for side in value.args[1:]]
            return Instruction("branch", self._new(), [test], routines=sides)
        operands = [self._fetch(arg, region) for arg in value.args]
        routines = []
        if value.op == "loop":
            routines = [self._inner(region, value.inner, value.detail[0], len(operands))]
        elif value.inner:
            count = 2 if value.op == "surface" else 1
            routines = [self._inner(region, [x], value.detail[0], count) for x in value.inner]
        return Instruction(value.op, self._new(), operands, value.detail, routines, value.inner)

    def _is_lazy(self, value: Value, region: _Region) -> bool:
        def is_known(part: Value) -> bool:
            if part in region.held or part in region.certain or part in self._sources:
                return True
            return self._is_outside(part, region)

        test = value.args[0]
        # A test that no path changes costs nothing to follow.
        most = _WORTH_A_BRANCH if test.varies & PATH or test.loops else 2
        return self.strict or cost_of(value.args[1:], most, is_known) > most

    def _inner(
        self, parent: _Region, results: Sequence[Value], depth: int = -1, variables: int = 0
    ) -> Routine:
        region = self._region(parent, results, 1 << depth if variables else 0)
        region.routine.variables = [self._new() for _ in range(variables)]
        for value in reachable(results, _unless_shadowed(depth)) if variables else ():
            if value.op == "bound" and value.detail[0] == depth:
                region.held[value] = region.routine.variables[value.detail[1]]
        region.routine.results = [self._fetch(value, region) for value in results]
        return region.routine


def _unless_shadowed(depth: int) -> Callable[[Value], tuple[Value, ...]]:
    return lambda value: (*value.inner, *value.args) if value.loops & 1 << depth else ()


class _Registers:
    """Renumbers a routine's registers, taking back each after its last use."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.free, self.count = scheduler, list[int](), 0

    def _take(self) -> int:
        if not self.free:
            self.free.append(self.count)
            self.count += 1
            self.scheduler.registers = max(self.scheduler.registers, self.count)
        return self.free.pop()

    def assign(self, routine: Routine, outer: dict[int, int]) -> None:
        # A routine may run again without being entered again, so what it is given must last.
        given = [*(inner for _, inner in routine.captures), *routine.variables]
        own = {register: self._take() for register in given}
        last_use: dict[int, int] = {}
        for position, instruction in enumerate(routine.code):
            last_use |= dict.fromkeys([instruction.out, *_reads(instruction)], position)
        kept = {*given, *routine.results}
        for position, instruction in enumerate(routine.code):
            out, read = instruction.out, dict.fromkeys(_reads(instruction))
            done = [x for x in read if x >= 0 and last_use[x] == position and x not in kept]
            instruction.operands = [own.get(x, x) for x in instruction.operands]
            in_place = instruction.op in ELEMENTWISE
            self.free += [own.pop(x) for x in done] if in_place else []
            instruction.out = own[out] = self._take()
            for inner in instruction.routines:
                self.assign(inner, own)
            self.free += [] if in_place else [own.pop(x) for x in done]
            if last_use[out] == position and out not in kept:
                self.free.append(own.pop(out))
        routine.code = _accumulated(routine.code)
        routine.captures = [(outer[a], own[b]) for a, b in routine.captures]
        routine.variables = [own[x] for x in routine.variables]
        routine.results = [own.get(x, x) for x in routine.results]
        self.free += own.values()


def _accumulated(code: list[Instruction]) -> list[Instruction]:
    """Return code in which each run of products that are added to one register is one step."""
    joined = code[:1]
    for step in code[1:]:
        last = joined[-1]
        adds_to_last = step.op == "multiply_add" and last.out == step.out == step.operands[2]
        is_joined = adds_to_last and step.out not in step.operands[:2]
        if is_joined and last.op == "multiply_add":
            a, b, first = last.operands
            joined[-1] = Instruction("accumulate", step.out, [first, a, b, *step.operands[:2]])
        elif is_joined and last.op == "accumulate":
            last.operands += step.operands[:2]
        else:
            joined.append(step)
    return joined


def _reads(instruction: Instruction) -> list[int]:
    captured = [outer for routine in instruction.routines for outer, _ in routine.captures]
    return [*instruction.operands, *captured]
