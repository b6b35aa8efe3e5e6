"""The quantities that curves and rewards are written in, beside arithmetic and look-ups.

Any other quantity either has a `Quantity._lower`, which rewrites it in these, or is opaque. So the
compiler and the workbook need to know these alone. Those that derive from `Compiled` have no
meaning in NumPy: `hesimstats.compiler` evaluates whatever holds one.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels import vector
from hesimstats.errors import InputError, quoted
from hesimstats.quantities.node import Node, needs
from hesimstats.quantities.quantity import Constant, Operation, Quantity, as_quantity
from hesimstats.quantities.scope import Scope, first
from hesimstats.quantities.variables import Variable

# Among a quantity's needs, this says that only the compiler can evaluate it.
COMPILED = "compiled"
LARGEST, SMALLEST = float(np.finfo(float).max), float(np.finfo(float).smallest_subnormal)
_serials = itertools.count()


class Special:
    """An elementwise function that, like a ufunc, takes arrays or quantities.

    The interpreter has an instruction of the same name.
    """

    def __init__(self, on_arrays: Callable[..., Any]) -> None:
        self.on_arrays, self.__name__ = on_arrays, on_arrays.__name__
        self.__module__, self.__doc__ = on_arrays.__module__, on_arrays.__doc__

    def __call__(self, *operands: Any) -> Any:
        """Return the values, or a quantity if any operand is one."""
        if any(isinstance(operand, Quantity) for operand in operands):
            return Operation(self, tuple(map(as_quantity, operands)))  # type: ignore[arg-type]
        return self.on_arrays(*operands)

    def __reduce__(self) -> str:
        return self.__name__


@Special
def times(factor: Any, amount: Any) -> Any:
    """Return the product, in which zero times infinity is zero: a zero rate means never."""
    if np.all(factor) and np.all(np.isfinite(factor)):
        return factor * amount
    return vector.operate("times", factor, amount)


@Special
def over(amount: Any, rate: Any) -> Any:
    """Return the time that a rate takes to accumulate an amount, which for no amount is zero."""
    return np.divide(amount, rate) if np.all(rate) else vector.operate("over", amount, rate)


@Special
def gain(later: Any, earlier: Any) -> Any:
    """Return the hazard accumulated between two values of H. Once infinite, it stays so."""
    return vector.operate("gain", later, earlier)


@Special
def provided(value: Any, proviso: Any) -> Any:
    """Return a value, unless something else that it relies on is refused."""
    return vector.operate("provided", value, proviso)


@dataclass(frozen=True)
class Range:
    """The values that an input may take, both ends included, and how a message says so."""

    low: float | Quantity
    high: float | Quantity
    wording: str


FINITE = Range(-LARGEST, LARGEST, "a finite number")
POSITIVE = Range(SMALLEST, LARGEST, "above 0 and finite")
NOT_NEGATIVE = Range(0.0, LARGEST, "at least 0 and finite")
A_TIME = Range(0.0, np.inf, "at least 0")
A_SHARE = Range(0.0, 1.0, "between 0 and 1")


class Check(Quantity):
    """A quantity that is refused when it leaves its range. `what` is the subject of the message.

    One that is `only_named` refuses nothing that would not be found anyway, such as a NaN. It is
    compiled only to find the cause of a failure.
    """

    only_named = False

    def __init__(self, operand: Quantity, allowed: Range, what: str) -> None:
        self.operand, self.what, self.wording = operand, what, allowed.wording
        self.low, self.high = as_quantity(allowed.low), as_quantity(allowed.high)

    def refusal(self, value: float, high: float, place: str) -> InputError:
        """Return the error for a value that was met at a place, such as ``" (draw 3)"``."""
        return InputError(f"{self.what} is {value:.6g}{place}; it must be {self.wording}.")

    def _evaluate(self, scope: Scope) -> NDArray[np.float64]:
        values, high = np.asarray(scope(self.operand)), scope(self.high)
        if values.dtype == object:
            raise InputError(
                f"{self.what} is text, {quoted(values.flat[0])}; it must be a number. To turn "
                "levels into numbers, use hs.by(column, {level: value})."
            )
        bad = ~((values >= scope(self.low)) & (values <= high))
        return scope.vetted(
            values, bad, lambda place: self.refusal(first(bad, values), first(bad, high), place)
        )

    def __repr__(self) -> str:
        return repr(self.operand)


class Location(Check):
    """The check of a family's location, which a regression's linear predictor sets."""


class Label(Quantity):
    """A step of the working, which a workbook gives cells and a heading of its own."""

    def __init__(self, operand: Quantity, label: str) -> None:
        self.operand, self.label = operand, label

    def _evaluate(self, scope: Scope) -> Any:
        return scope(self.operand)

    def _lower(self) -> Quantity:
        return self.operand

    def __repr__(self) -> str:
        return repr(self.operand)


class SinceZero(Label):
    """What has accumulated up to a `reading` of a clock. A workbook has one column for all rows."""

    def __init__(self, operand: Quantity, label: str, reading: Quantity) -> None:
        super().__init__(operand, label)
        self.reading = reading


def variable() -> Variable:
    """Return a new variable, for an `Integral` or a `Loop` to give values to."""
    return Variable(f"bound:{next(_serials)}")


class Compiled(Quantity):
    """A quantity that only a compiled program can evaluate."""

    # The variables to which it gives values itself.
    bound: tuple[Variable, ...] = ()

    @cached_property
    def _needs(self) -> frozenset[str]:
        return (needs(self._children) - needs(self.bound)) | {COMPILED}

    def __repr__(self) -> str:
        return type(self).__name__.lower()


class At(Compiled):
    """A quantity with some variables set, as in ``At(ratio, {"time": 2 * t})``."""

    def __init__(self, operand: Quantity, variables: dict[str, Quantity]) -> None:
        self.operand, self.variables = operand, variables

    @cached_property
    def _needs(self) -> frozenset[str]:
        return (self.operand._needs - set(self.variables)) | needs(self.variables) | {COMPILED}


def at(quantity: Quantity, /, **variables: Quantity) -> Quantity:
    """Return a quantity with those of some variables set that it reads."""
    read = {key: value for key, value in variables.items() if key in quantity._needs}
    return At(quantity, read) if read else quantity


class Smooth(At):
    """A costly function at x, which many paths may read from polynomials, each about `width` long.

    One that is `in_logs` is positive, and it is its log that is smooth.
    """

    def __init__(
        self, function: "Formula", x: Quantity, width: Any, *, in_logs: bool = False
    ) -> None:
        argument = variable()
        super().__init__(function(argument), {argument.key: x})
        self.width, self.in_logs = as_quantity(width), in_logs


class Table(Node):
    """Rows of numbers for `Lookup` and `Search`. It evaluates to itself, or to another table.

    `labels` names each row, for a workbook. If it has `rates`, each row is the running sum of
    theirs.
    """

    def __init__(self, rows: Any, labels: Sequence[str] = (), rates: "Table | None" = None) -> None:
        self.rows: NDArray[np.float64] = np.array(rows, dtype=float, ndmin=2)
        self.labels, self.rates = tuple(labels), rates

    def _evaluate(self, scope: Scope) -> "Table":
        return self


class Lookup(Compiled):
    """An entry of a table. Positions count from 0; a fraction is dropped, and an end is held."""

    def __init__(self, table: Node, column: Any, row: Any = 0.0) -> None:
        self.table, self.row, self.column = table, as_quantity(row), as_quantity(column)


class Search(Compiled):
    """How many entries of a table's sorted row are below a value or, if `inclusive`, at most it."""

    def __init__(self, table: Node, value: Any, row: Any = 0.0, *, inclusive: bool) -> None:
        self.table, self.row, self.value = table, as_quantity(row), as_quantity(value)
        self.inclusive = inclusive


def next_among(levels: Any, x: Quantity) -> Quantity:
    """Return the first of some sorted numbers that is above x, or infinity."""
    table = Table(np.append(levels, np.inf))
    return Lookup(table, Search(table, x, inclusive=True))


class SplineRoot(Compiled):
    """The first x at which a natural cubic spline has reached a height.

    ``basis[coefficient, interval]`` holds four terms in x less the interval's first knot.
    """

    def __init__(
        self, height: Quantity, coefficients: Sequence[Any], knots: Sequence[float], basis: Any
    ) -> None:
        self.height, self.coefficients = height, tuple(map(as_quantity, coefficients))
        self.knots, self.basis = tuple(knots), basis


Formula = Callable[[Quantity], Any]


class Integral(Compiled):
    """The integral of `density` from `start` to `until`, with `jump` added at each break.

    The functions take the variable of integration, and are called once to write their formulas.
    With a `target`, it is instead the first time at which the integral has reached that, or
    infinity if it has not by `until`.

    Parameters
    ----------
    breaks : callable
        The next time at which the density is not smooth, or at which a panel should end anyway.
    end : Quantity, optional
        No panel passes it. Leave it out if the integral may be read at many times, since those
        then share their panels.
    kind : {"amount", "area", "hazard"}
        A hazard's error counts against 1. An area and a hazard may be powers of time near 0.
    running : callable, optional
        Then the density counts only where it is above 0, and this is its integral with its sign.
    what : str
        The subject of the message if the density is too irregular.
    """

    def __init__(
        self,
        density: Formula | None,
        start: Any,
        until: Any,
        *,
        breaks: Formula,
        jump: Formula | None = None,
        end: Any = np.inf,
        target: Quantity | None = None,
        kind: str = "amount",
        running: Formula | None = None,
        what: str = "A curve",
    ) -> None:
        t = variable()
        self.bound, self.kind, self.what = (t,), kind, what
        self.start, self.until, self.end = map(as_quantity, (start, until, end))
        self.target, self.breaks = target, as_quantity(breaks(t))
        self.density = None if density is None else as_quantity(density(t))
        self.jump = None if jump is None else as_quantity(jump(t))
        self.running = None if running is None else as_quantity(running(t))


def series(term: Formula, first: Quantity, last: Quantity) -> Quantity:
    """Return the sum of term(k) for the whole numbers from `first` up to, not including, `last`."""
    return Integral(None, first, last, breaks=lambda k: np.floor(k) + 1, jump=lambda k: term(k - 1))


class Loop(Compiled):
    """The first of some variables, once they have been updated for the last time.

    ``step(*variables)`` returns their next values, and then whether to go on. It runs at least
    once. This halves x until it is below 1::

        Loop([x], lambda x: (x / 2, x / 2 >= 1))
    """

    def __init__(self, start: Sequence[Any], step: Callable[..., Sequence[Any]]) -> None:
        self.start = tuple(map(as_quantity, start))
        self.bound = tuple(variable() for _ in start)
        self.results = tuple(map(as_quantity, step(*self.bound)))


class Instruction(Compiled):
    """One instruction of the interpreter, by name: a random number, or a walker's bookkeeping."""

    def __init__(self, name: str, *operands: Any, detail: Any = None) -> None:
        self.name, self.operands, self.detail = name, tuple(map(as_quantity, operands)), detail


INFINITY = Constant(np.inf)
