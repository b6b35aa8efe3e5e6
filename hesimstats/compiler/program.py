"""A scheduled program set up on the interpreter, and the error for a value that it refused."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from hesimstats._kernels import (
    functions,
    interpreter,
    quadrature,
    smooth,
    splines,
    surfaces,
    tables,
)
from hesimstats._kernels.accounts import Record, Tally, Transfer
from hesimstats.compiler.graph import COSTS, ELEMENTWISE
from hesimstats.compiler.lower import Input, Lowering
from hesimstats.compiler.schedule import Instruction, Routine, Scheduler
from hesimstats.compiler.text import as_written
from hesimstats.errors import InputError
from hesimstats.quantities.scope import Scope


class Program:
    """The routines of one scheduler on a machine of their own, for one thread and one scope.

    Parameters
    ----------
    sources : sequence
        The name of each of the machine's sources, as its loads and stores give it.
    memory : collection
        Those that are a path's memory.
    accounts : mapping
        What the tallies and records add to, by name.
    poll : callable, optional
        Called now and then while it runs. It may raise, to stop the run.
    """

    def __init__(
        self,
        lowering: Lowering,
        scheduler: Scheduler,
        scope: Scope,
        sources: Sequence[Hashable],
        memory: Sequence[Hashable] = (),
        accounts: Mapping[str, Any] | None = None,
        poll: Callable[[], None] | None = None,
    ) -> None:
        self.lowering, self.scope, self.memory, self.accounts = lowering, scope, memory, accounts
        self._tables: dict[tuple[int, bool | None], tables.Table] = {}
        self._fitted: dict[Hashable, Any] = {}
        self.sources = {name: k for k, name in enumerate(sources)}
        # The constants' registers, numbered below 0, come after the others.
        self.size = scheduler.registers + len(scheduler.constants)
        constants = {self.size + k: value.detail for value, k in scheduler.constants.items()}
        self.machine = interpreter.Machine(
            self.size, len(sources), constants, scheduler.strict, poll
        )

    def routine(self, routine: Routine) -> interpreter.Routine:
        """Return a routine that is ready to run."""
        steps = [self._step(instruction) for instruction in routine.code]
        results = [register % self.size for register in routine.results]
        return interpreter.Routine(
            self.machine, steps, routine.captures, routine.variables, results
        )

    def _step(self, instruction: Instruction) -> interpreter.Step:
        op, detail = instruction.op, instruction.detail
        where = self.machine, instruction.out, [x % self.size for x in instruction.operands]
        if op in ELEMENTWISE:
            return interpreter.Elementwise(*where, op)
        routines = [self.routine(routine) for routine in instruction.routines]
        match op:
            case "load":
                return interpreter.Load(*where, self.sources[detail], detail in self.memory)
            case "store":
                return interpreter.Store(*where, self.sources[detail])
            case "accumulate":
                return interpreter.Accumulate(*where)
            case "audit":
                return interpreter.Audit(*where, detail)
            case "branch":
                return interpreter.Branch(*where, *routines, [*map(_cost, instruction.routines)])
            case "loop":
                return interpreter.Repeat(*where, *routines)
            case "call":
                return interpreter.Call(*where, detail)
            case "function":
                return functions.Function(*where, detail)
            case "gamma":
                return functions.LogGamma(*where, detail)
            case "smooth":
                return smooth.Smooth(*where, *routines, self._shared(smooth.Cells, instruction))
            case "lookup":
                return tables.Lookup(*where, self._table(detail))
            case "search":
                return tables.Search(*where, self._table(*detail))
            case "spline_root":
                return splines.SplineRoot(*where, detail.knots, detail.basis)
            case "integral":
                _, present, kind, positive, check = detail
                parts = [routines.pop(0) if is_present else None for is_present in present]
                is_graded, is_absolute = kind != "amount", kind == "hazard"
                shelf = self._shared(quadrature.Shelf, instruction)
                return quadrature.Quadrature(
                    *where, *parts, is_graded, is_absolute, positive, check, shelf
                )
            case "surface":
                return surfaces.Surface(*where, *routines)
        assert self.accounts is not None
        if op == "transfer":
            account, times, origin = detail
            return Transfer(*where, self._table(times, False), self.accounts[account], origin)
        return {"tally": Tally, "record": Record}[op](*where, self.accounts[detail])

    def _shared(self, kind: type, instruction: Instruction) -> Any:
        """Return what keeps a formula's polynomials, for all the steps that have that formula."""
        captures = tuple(len(routine.captures) for routine in instruction.routines)
        key = instruction.formulas, instruction.detail, captures
        if key not in self._fitted:
            self._fitted[key] = kind()
        return self._fitted[key]

    def _table(self, position: int, inclusive: bool | None = None) -> tables.Table:
        """Return a table for look-ups or, given `inclusive`, for searches. Steps share it."""
        if (position, inclusive) not in self._tables:
            rows = self.scope(self.lowering.tables[position]).rows
            made = tables.Table(rows) if inclusive is None else tables.SortedTable(rows, inclusive)
            self._tables[position, inclusive] = made
        return self._tables[position, inclusive]

    def refusal(self, place: str, at_fault: Callable[[Input], object]) -> Exception | None:
        """Return the error for the first check that failed in a strict run, if one did.

        An input that was NaN is handed to `at_fault`, to be evaluated strictly at that place.
        """
        if self.machine.failed < 0:
            return None
        error = self._cause(place, at_fault)
        subject = self.lowering.subjects[self.machine.failed]
        return type(error)(f"In {subject}: {error}") if subject else error

    def _cause(self, place: str, at_fault: Callable[[Input], object]) -> Exception:
        refuser = self.lowering.refusers[self.machine.failed]
        value, _, high, time = self.machine.values
        if not math.isnan(time) and "time" not in place:
            place = f"{place[:-1]}, time {time:.6g})" if place else f" (time {time:.6g})"
        if not isinstance(refuser, Input):
            return refuser.refusal(as_written(value), high, place)
        try:
            at_fault(refuser)
        except InputError as error:
            return error
        return InputError(
            f"{refuser.node!r} is undefined (NaN){place}. Look for 0 / 0, or a logarithm or root "
            "of a negative number."
        )


def _cost(side: Routine) -> float:
    """Return the time that a branch's side takes, or infinity if it might act, fail or not end."""
    total = 0.0
    for step in side.instructions():
        if step.op not in ELEMENTWISE and step.op not in ("accumulate", "branch", "lookup"):
            return math.inf
        total += len(step.operands) // 2 if step.op == "accumulate" else COSTS.get(step.op, 1)
    return total
