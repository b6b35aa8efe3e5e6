"""Turn quantities into values of a graph, and leave to NumPy what does not change during a run.

In ``exp(b0 + b_arm * arm + b_age * (age + entry_time))``, the part ``b0 + b_arm * arm`` is one
number for each draw and strategy, and ``age`` one for each patient. NumPy evaluates those, with
all its handling of text and missing values, and they become the program's inputs. The rest is
compiled: what reads a variable of the program, and what would fill an array of draws by patients.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels import functions
from hesimstats.compiler.formulas import FORMULAS
from hesimstats.compiler.graph import (
    ELEMENTWISE,
    MEMORY,
    PATH,
    STRATEGY,
    TESTS,
    Graph,
    Value,
    reachable,
)
from hesimstats.compiler.predictor import from_a_surface
from hesimstats.compiler.proportional import without_factor
from hesimstats.compiler.text import as_numbers, with_text
from hesimstats.errors import ConvergenceError, InputError, quoted
from hesimstats.quantities import primitives as p
from hesimstats.quantities.chance import Luck
from hesimstats.quantities.functions import Applied
from hesimstats.quantities.lookups import ChosenQuantity, LevelIndex, StepIndex, TruthIndex
from hesimstats.quantities.node import Node
from hesimstats.quantities.quantity import (
    COMPARISONS,
    STEP_TOLERANCE,
    Constant,
    Operation,
    Quantity,
    Sum,
)
from hesimstats.quantities.regression import Term
from hesimstats.quantities.scope import CLOCKS, Scope
from hesimstats.quantities.variables import Column, Variable

_GAMMA = ("gamma_cumhaz", "gamma_log_hazard", "gamma_inverse")
# Longer sums are added up in parts, so that the graph stays shallow.
_LONGEST_CHAIN = 32
# A smooth function counts as a loop this deep wherever it stands, so that equal ones are one.
_SMOOTH_DEPTH = 100


def _is_truth(value: Value) -> bool:
    """Return whether a value is sure to be 0, 1 or NaN."""

    def options(x: Value) -> tuple[Value, ...]:
        return x.args[-2:] if x.op in ("where", "fmax") else ()

    found = reachable([value], options)
    return all(options(x) or x.op in TESTS or x.equals(0) or x.equals(1) for x in found)


class Input(NamedTuple):
    """A quantity that NumPy evaluates for the program."""

    node: Quantity
    may_be_text: bool

    def values(self, scope: Scope) -> NDArray[np.float64]:
        """Return its values. One that is refused is NaN, as the program may never use it."""
        values = np.asarray(scope.or_nan(self.node))
        if values.dtype == object and not self.may_be_text:
            raise InputError(
                f"{self.node!r} is text, {quoted(values.flat[0])}, where it must be a number. To "
                "turn levels into numbers, use hs.by(column, {level: value})."
            )
        return as_numbers(values)


class Refuser(Protocol):
    """What can say why a value was refused."""

    def refusal(self, value: float, high: float, place: str) -> Exception:
        """Return the error for a value met at a place."""


class _Irregular(NamedTuple):
    what: str

    def refusal(self, value: float, high: float, place: str) -> Exception:
        return ConvergenceError(
            f"{self.what} is too irregular to integrate{place}. Make it smooth, or write its "
            "changes with hs.steps."
        )


@dataclass(frozen=True, eq=False)
class Opaque:
    """A function in Python that a program has to call."""

    node: Applied

    def __call__(self, *operands: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return its values, which are NaN where an operand has been refused."""
        sound = ~np.isnan(operands).any(axis=0)
        result = np.full(len(operands[0]), np.nan)
        if sound.any():
            with np.errstate(all="ignore"):
                found = self.node._apply([with_text(x[sound]) for x in operands], Scope())
            result[sound] = as_numbers(found)
        return result


@dataclass
class Bindings:
    """The variables that have values in some part of a program, and what was lowered there.

    Attributes
    ----------
    snaps : bool
        Whether a clock within rounding of a step has reached it. An integrand must instead change
        just where its breaks say.
    """

    own: dict[str, Value]
    parent: "Bindings | None" = None
    depth: int = 0
    snaps: bool = True
    done: dict[tuple[int, bool], tuple[Node, Value]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.every: dict[str, Value] = (self.parent.every if self.parent else {}) | self.own
        self.keys = frozenset(self.every) | {p.COMPILED}


class Lowering:
    """Lowers quantities into one graph, and lists what its programs will need.

    Parameters
    ----------
    by_patient, by_strategy : set of str
        The columns that differ between patients and between strategies, as in a quantity's needs.
    strict : bool
        Keep every check, so that a run can report the first to fail.
    labels : set of str
        The variables that hold text.
    is_walked : bool
        Whether the lanes are paths, of one draw and strategy.
    is_varied : bool
        Whether they are of too many kinds of patient for each kind to get a table of an integral.
    """

    def __init__(
        self,
        by_patient: frozenset[str] = frozenset(),
        by_strategy: frozenset[str] = frozenset(),
        strict: bool = False,
        labels: frozenset[str] = frozenset(),
        is_walked: bool = False,
        is_varied: bool = False,
    ) -> None:
        self.labels, self.is_walked, self._subject = labels, is_walked, ""
        self.is_varied = is_varied
        self._time: Value | None = None
        # For some of the refusers, by position, what they were met in.
        self.subjects: dict[int, str] = {}
        self.graph, self.by_patient, self.by_strategy = Graph(strict), by_patient, by_strategy
        self.inputs: list[Input] = []
        self.tables: list[Node] = []
        self.refusers: list[Refuser | Input] = []
        self.opaque: dict[int, Opaque] = {}
        self._locations: set[Value] = set()
        self._places: dict[Hashable, int] = {}
        self._facts: dict[tuple[str, int], tuple[Node, Any]] = {}

    def __call__(self, node: Quantity, bindings: Bindings, text: bool = False) -> Value:
        """Return the value of a quantity, which may be text only if `text`."""
        while bindings.parent is not None and node._needs.isdisjoint(bindings.own):
            bindings = bindings.parent
        key = id(node), text
        if key not in bindings.done:  # Holding the node keeps its id unique.
            bindings.done[key] = node, self._lowered(node, bindings, text)
        return bindings.done[key][1]

    @contextmanager
    def about(self, subject: str, time: Value | None = None) -> Iterator[None]:
        """Name what a block lowers, such as an event, and its time, in any refusal of it."""
        self._subject, self._time = subject, time
        try:
            yield
        except InputError as error:
            raise InputError(f"In {subject}: {error}") from None
        finally:
            self._subject, self._time = "", None

    def _refuser(self, key: Hashable, refuser: Any) -> int:
        position = self._place(self.refusers, (key, self._subject), refuser)
        self.subjects[position] = self._subject
        return position

    def input(self, node: Quantity, text: bool = False) -> Value:
        """Return a quantity as an input. Equal formulas share one."""
        position = self._place(self.inputs, (self._form(node), text), Input(node, text))
        columns = self.varies_by(node)
        varies = STRATEGY * bool(columns & self.by_strategy) | PATH * bool(
            columns & self.by_patient
        )
        value = self.graph.leaf("input", position, varies)
        if not self.graph.strict:
            return value
        ends = self.graph.constant(-math.inf), self.graph.constant(math.inf)
        return self._audit(self.inputs[position], value, *ends, Bindings({}))

    def _place(self, items: list[Any], key: Hashable, item: Any) -> int:
        if (id(items), key) not in self._places:
            self._places[id(items), key] = len(items)
            items.append(item)
        return self._places[id(items), key]

    def _form(self, node: Node) -> Hashable:
        """Return a number that is the same for equal formulas."""
        if self._is_skipped(node):
            return self._form(node.operand)  # type: ignore[attr-defined]
        if ("form", id(node)) not in self._facts:
            parts: Hashable = id(node)
            if isinstance(node, Operation | Sum):
                parts = getattr(node, "ufunc", None), *map(self._form, node.operands)
            elif isinstance(node, Constant):
                parts = (node.value,)
            elif isinstance(node, Term):
                parts = id(node.matrix.design), node.position, *map(self._form, node.covariates)
            # A patient's column is the same under a comparator.
            elif type(node) in (Variable, Column) or (
                isinstance(node, Column) and node.key in self.by_patient
            ):
                parts = node._needs
            self._facts["form", id(node)] = node, self._places.setdefault(parts, len(self._places))
        return self._facts["form", id(node)][1]

    def varies_by(self, node: Node) -> frozenset[str]:
        """Return what a node varies by. A formula's term needs every column, but reads few."""
        if not self.by_patient or node._needs.isdisjoint(self.by_patient) or not node._children:
            return node._needs
        if ("columns", id(node)) not in self._facts:
            parts = node.covariates if isinstance(node, Term) else node._children
            found = frozenset().union(*map(self.varies_by, parts))
            self._facts["columns", id(node)] = node, found
        return self._facts["columns", id(node)][1]

    def _is_skipped(self, node: Node) -> bool:
        return isinstance(node, p.Check) and node.only_named and not self.graph.strict

    def _is_input(self, node: Quantity, bindings: Bindings) -> bool:
        if not node._needs.isdisjoint(bindings.keys):
            return False
        if not node._needs and isinstance(node, Constant | Operation | Sum):
            return isinstance(node, Constant) and isinstance(node.value, str)
        is_large = "draw" in node._needs and not self.by_patient.isdisjoint(self.varies_by(node))
        return not is_large or isinstance(node, Applied)

    def _lowered(self, node: Quantity, bindings: Bindings, text: bool) -> Value:
        g = self.graph
        if self._is_skipped(node):
            return self(node.operand, bindings)  # type: ignore[attr-defined]
        if self._is_input(node, bindings):
            return self.input(node, text)

        def each(*nodes: Quantity) -> list[Value]:
            return [self(part, bindings) for part in nodes]

        match node:
            case Constant():
                return g.constant(float(node.value))
            case Variable():
                if node.key in self.labels and not text:
                    raise InputError(
                        f"{node!r} is text, where it must be a number. To turn labels into "
                        f"numbers, use hs.by({node!r}, {{label: value}})."
                    )
                return bindings.every[node.key]
            case Operation():
                return self._operation(node, bindings)
            case Sum():
                return self._sum(node, bindings)
            case ChosenQuantity():
                return self._choice(node, bindings, text)
            case p.Check():
                x, low, high = each(node.operand, node.low, node.high)
                checked = self._audit(node, x, low, high, bindings)
                if isinstance(node, p.Location):  # The graph checks an exponential in logs.
                    self._locations.add(checked.args[0] if checked.op == "exp" else checked)
                return checked
            case p.At():
                return self._at(node, bindings, text)
            case p.Lookup():
                return g.raw("lookup", *each(node.row, node.column), detail=self.table(node.table))
            case p.Search():
                detail = self.table(node.table), node.inclusive
                return g.raw("search", *each(node.row, node.value), detail=detail)
            case p.SplineRoot():
                return g.raw("spline_root", *each(node.height, *node.coefficients), detail=node)
            case p.Integral():
                return self._integral(node, bindings)
            case p.Loop():
                inner = self._inside(node, bindings, bindings.snaps)
                results = tuple(self(result, inner) for result in node.results)
                return g.raw("loop", *each(*node.start), detail=(bindings.depth,), inner=results)
            case p.Instruction():
                return g.raw(node.name, *each(*node.operands), detail=node.detail)
            case StepIndex():
                return self._step_index(node, bindings)
            case LevelIndex():
                return self._level_index(node, bindings)
            case Applied():
                return self._call(node, bindings)
        if (simpler := node._lower()) is not None:
            return self(simpler, bindings, text)
        if node._needs.isdisjoint(bindings.keys):
            return self.input(node, text)
        raise InputError(f"{node!r} is a probability per cycle, and cannot vary within a curve.")

    def table(self, table: Node) -> int:
        """Return a table's position. Equal tables share one."""
        key = table.rows.tobytes() if isinstance(table, p.Table) else id(table)
        return self._place(self.tables, (key, np.shape(getattr(table, "rows", ()))), table)

    def _audit(self, refuser: Any, x: Value, low: Value, high: Value, bindings: Bindings) -> Value:
        if not self.graph.strict:
            return self.graph("check", x, low, high)
        time = bindings.every.get("time", self._time or self.graph.constant(math.nan))
        position = self._refuser(id(refuser), refuser)
        return self.graph.raw("audit", x, low, high, time, detail=position)

    def _refused(self, refuser: Refuser, x: Value, bindings: Bindings) -> Value:
        """Return a value that is refused wherever it is used."""
        if not self.graph.strict:
            return self.graph.constant(math.nan)
        ends = self.graph.constant(math.inf), self.graph.constant(-math.inf)
        return self._audit(refuser, x, *ends, bindings)

    def _call(self, node: Applied, bindings: Bindings) -> Value:
        operands = [self(operand, bindings, text=True) for operand in node.operands]
        function = self.opaque.setdefault(id(node), Opaque(node))
        return self.graph.raw("call", *operands, detail=function)

    def _operation(self, node: Operation, bindings: Bindings) -> Value:
        g, name = self.graph, node.ufunc.__name__
        is_known = name in ELEMENTWISE or name in FORMULAS or name in _GAMMA
        if not is_known and not functions.has_function(name, len(node.operands)):
            return self._call(Applied(node.ufunc, node.operands), bindings)
        args = [self(x, bindings, text=name in ("equal", "not_equal")) for x in node.operands]
        # Luck falls on no step, and a tiny chance must not be taken for 0.
        has_luck = any(isinstance(x, Luck) for x in node.operands)
        if bindings.snaps and node._jumps_with_time and not has_luck:
            args[0] = self._snapped(node, *args)
        if name in FORMULAS:
            return FORMULAS[name](g, *args)
        if name in ELEMENTWISE:
            return g(name, *args)
        if name in _GAMMA:
            return self._gamma(name, *args)
        return g.raw("function", *args, detail=name)

    def _gamma(self, name: str, x: Value, q: Value) -> Value:
        """Return a function of the generalised gamma, which is smooth in the log of a hazard."""
        g, is_inverse = self.graph, name == "gamma_inverse"

        def function(x: Value) -> Value:
            return g.raw("gamma", g("exp", x) if is_inverse else x, q, detail=name)

        width = g("divide", 0.625, g("fmax", g("absolute", q), 1.0))
        argument = g("log", x) if is_inverse else x
        found = self._smooth(function, argument, width, in_logs=name == "gamma_cumhaz")
        return g.raw("gamma", x, q, detail=name) if found is None else found

    def _smooth(
        self, function: Callable[[Value], Value], x: Value, width: Value, in_logs: bool
    ) -> Value | None:
        """Return a function as read from polynomials, if all of a draw's paths can share those."""
        if not self.is_walked or x.loops >> _SMOOTH_DEPTH:
            return None
        g = self.graph
        formula = function(g("multiply", g.bound(_SMOOTH_DEPTH, 0), width))
        formula = g("log", formula) if in_logs else formula
        if formula.varies & PATH or formula.loops != 1 << _SMOOTH_DEPTH:
            return None
        cells = g("multiply", x, g("divide", 1.0, width))
        value = g.raw("smooth", cells, detail=(_SMOOTH_DEPTH,), inner=(formula,))
        return g("exp", value) if in_logs else value

    def _at(self, node: p.At, bindings: Bindings, text: bool) -> Value:
        own = {key: self(x, bindings) for key, x in node.variables.items()}
        if isinstance(node, p.Smooth):
            ((key, x),) = own.items()

            def function(x: Value) -> Value:
                return self(node.operand, Bindings({key: x}, bindings, _SMOOTH_DEPTH + 1))

            found = self._smooth(function, x, self(node.width, bindings), node.in_logs)
            if found is not None:
                return found
        return self(node.operand, Bindings(own, bindings, bindings.depth, bindings.snaps), text)

    def _snapped(self, node: Operation, x: Value, other: Value | None = None) -> Value:
        """Move the first operand onto a jump that it misses by rounding alone."""
        g = self.graph
        unit = other or g.constant(1.0)
        target = unit
        if node.ufunc not in COMPARISONS:
            target = g("multiply", g("rint", g("divide", x, unit)), unit)
        is_far = g("less", STEP_TOLERANCE, g("fmax", g("absolute", g("subtract", x, target)), 0.0))
        if node.ufunc is np.floor_divide:
            target = g("add", target, g("multiply", unit, 0.5))
        return g("where", is_far, x, 0.0 if node.ufunc is np.remainder else target)

    def _sum(self, node: Sum, bindings: Bindings) -> Value:
        """Add up, as one input, the terms that vary alike."""
        groups: dict[bool, list[Quantity]] = {False: [], True: []}
        compiled = []
        for term in node.operands:
            if not isinstance(term, Constant) and self._is_input(term, bindings):
                groups[not self.by_patient.isdisjoint(self.varies_by(term))].append(term)
            else:
                compiled.append(term)
        gathered = [x[0] if len(x) == 1 else Sum(tuple(x)) for x in groups.values() if x]
        values = [self.input(term) for term in gathered] + [self(x, bindings) for x in compiled]
        # What is constant for a life comes first, so that its sum need be found only once.
        return self._total(sorted(values, key=lambda value: value.varies & MEMORY))

    def _total(self, values: Sequence[Value]) -> Value:
        if len(values) > _LONGEST_CHAIN:
            half = len(values) // 2
            values = [self._total(values[:half]), self._total(values[half:])]
        return reduce(lambda a, b: self.graph("add", a, b), values, self.graph.constant(0.0))

    def _choice(self, node: ChosenQuantity, bindings: Bindings, text: bool) -> Value:
        g, index = self.graph, node.index
        if isinstance(index, TruthIndex) and not self._is_input(index, bindings):
            test = self._truth(index, bindings)
            if test.op == "constant" and not math.isnan(test.detail):
                return self(node.options[not test.detail], bindings, text)
            return g("where", test, *(self(option, bindings, text) for option in node.options))
        position = self(index, bindings)
        options = [self(option, bindings, text) for option in node.options]
        if len(options) > 3 and all(option.op == "constant" for option in options):
            table = self.table(p.Table([option.detail for option in options]))
            return g.raw("lookup", g.constant(0.0), position, detail=table)

        def among(first: int, last: int) -> Value:
            if last - first == 1:
                return options[first]
            middle = (first + last) // 2
            is_early = g("less", position, middle)
            return g("where", is_early, among(first, middle), among(middle, last))

        return among(0, len(options)) if options[1:] else g("provided", options[0], position)

    def _truth(self, index: TruthIndex, bindings: Bindings) -> Value:
        g, test = self.graph, self(index.operand, bindings)
        if _is_truth(test):
            return test
        is_truth = g("logical_or", g("equal", test, 0.0), g("equal", test, 1.0))
        return g("where", is_truth, test, self._refused(index, test, bindings))

    def _step_index(self, node: StepIndex, bindings: Bindings) -> Value:
        g, x = self.graph, self(node.operand, bindings)
        # Stays that start on a step must be on it throughout, also inside an integral.
        is_clock = not CLOCKS.isdisjoint(node._needs)
        snaps = bindings.snaps if is_clock else "entry_time" in node._needs
        lowest = node.starts[0] - STEP_TOLERANCE * (is_clock or snaps)
        x = self._audit(node, x, g.constant(lowest), g.constant(math.inf), bindings)
        x = g("add", x, STEP_TOLERANCE * snaps)
        if 1 < len(node.starts) <= 4:
            return self._total([g("less_equal", start, x) for start in node.starts[1:]])
        table = self.table(p.Table(node.starts[1:]))
        return g.raw("search", g.constant(0.0), x, detail=(table, True))

    def _level_index(self, node: LevelIndex, bindings: Bindings) -> Value:
        g = self.graph
        keys = [self(key, bindings, text=True) for key in node.keys]
        position = g.constant(len(node.levels))
        if not node.has_default:
            position = self._refused(node, keys[0], bindings)
        for k, level in reversed(list(enumerate(node.levels))):
            wanted = [
                self(Constant(x if isinstance(x, str) else float(x)), bindings, True) for x in level
            ]
            tests = [g("equal", key, x) for key, x in zip(keys, wanted, strict=True)]
            position = g("where", reduce(lambda a, b: g("logical_and", a, b), tests), k, position)
        return position

    def _inside(self, node: p.Compiled, bindings: Bindings, snaps: bool) -> Bindings:
        own = {x.key: self.graph.bound(bindings.depth, k) for k, x in enumerate(node.bound)}
        return Bindings(own, bindings, bindings.depth + 1, snaps)

    def _integral(self, node: p.Integral, bindings: Bindings) -> Value:
        inner = self._inside(node, bindings, snaps=node.density is None)
        formulas = (node.breaks, node.density, node.jump)
        ends = (node.start, node.end, node.until, node.target)
        check = self._refuser(node.what, _Irregular(node.what))
        present = tuple(formula is not None for formula in formulas)
        detail = bindings.depth, present, node.kind, node.running is not None, check
        args = [self(x, bindings) for x in ends if x is not None]
        parts = tuple(self(x, inner) for x in formulas if x is not None)
        integral = self.graph.raw("integral", *args, detail=detail, inner=parts)
        # Patients can share an integral only if they share its start and its breaks.
        may_share = self.by_patient and not (args[0].varies | parts[0].varies) & PATH
        if not may_share or node.kind == "amount" or self.graph.strict:
            return integral
        if (shared := without_factor(self.graph, integral)) is not None:
            return shared
        if self.is_varied and node.kind == "hazard" and node.running is None and node.jump is None:
            return from_a_surface(self.graph, integral, self._locations)
        return integral
