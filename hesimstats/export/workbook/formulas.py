"""Spreadsheet formulas as expressions that also know their values.

A value is an array over (patient, row), of length 1 on an axis that it does not vary along. NaN
stands for a spreadsheet error, and `ENDLESS` for infinity.
"""

import copy
import hashlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hesimstats.export.workbook.bounds import FINITE, at_corners, decided

# How tightly a formula binds, which decides where it needs brackets.
TEST, SUM, PRODUCT, POWER, ATOM = range(5)
# With at most this many parts, each of bounded length, no formula outgrows a cell.
_MOST_PARTS = 16
# Excel has no numbers much nearer to 0.
TINY = 1e-307
# A spreadsheet has no infinity. The first stands for it, and so does anything above the second.
ENDLESS, NEAR_ENDLESS = 1e100, 1e50
_MONOTONE = (np.subtract, np.multiply, np.divide, np.negative, np.exp, np.log, np.sqrt, np.floor)
_serials = itertools.count()
# The `sheet` of whatever varies by cycle. It has a row for time 0, and one for each cycle's end.
BY_CYCLE = -1


class Untranslatable(Exception):
    """Raised for an input that has no spreadsheet formula."""


@dataclass(eq=False)
class GridSheet:
    """A sheet with a row for each patient and step of time. Its notes start with its title."""

    name: str
    notes: list[str]
    steps: int
    patients: int


class Expr:
    """A formula, or the content of some cells that formulas refer to.

    Attributes
    ----------
    kind : str
        ``"literal"`` and ``"formula"`` are written inside other formulas, and so are the ranges
        ``"span"`` and ``"own span"``, and the references of `rows`: ``"margin"`` and ``"row"``.
        The rest always have cells: ``"input"``, ``"named"``, ``"opened"``, ``"data"``,
        ``"values"``, and for look-ups ``"list"`` and ``"running"``.
    template : str
        The text, with ``{0}``, ``{1}``... for the ``args``.
    sheet : int, GridSheet or None
        `BY_CYCLE`, or its grid's sheet, if it varies by row.
    trace : int or None
        The strategy whose trace it is a column of, or reads.
    is_late : bool
        Whether it belongs to the cycle that ends at its row, so that the first row has none.
    key : bytes
        Equal for equal expressions, which then share their cells.
    low, high : float
        Its bounds, whatever the inputs are changed to.
    """

    __array_ufunc__ = None
    sheet: int | GridSheet | None
    by_patient: bool
    trace: int | None
    is_late: bool
    key: bytes
    label, section, is_test = "", "Workings", False
    low, high = -FINITE, FINITE
    # The strategy for which it was made, the input that a "values" stands for, and the formula of
    # an "opened" below its first row.
    strategy: int | None = None
    origin = ""
    source: "Expr | None" = None
    # What a running total adds in each row; and a heading that quotes an input.
    added: "Expr | None" = None
    heading: "Expr | None" = None
    tunnel: int | None = None  # The tunnel whose probability or value it is.
    alias = ""  # A defined name for one cell of the workings.

    def __init__(
        self, kind: str, template: str, args: Sequence["Expr"], value: Any, rank: int = ATOM
    ) -> None:
        self.kind, self.template, self.args, self.rank = kind, template, tuple(args), rank
        self.value = np.atleast_2d(value)
        if self.value.dtype != object:
            self.value = np.where(np.isfinite(self.value), self.value, np.nan)
        self.sheet = next((arg.sheet for arg in args if arg.sheet is not None), None)
        self.by_patient = any(arg.by_patient for arg in args)
        self.trace = next((arg.trace for arg in args if arg.trace is not None), None)
        self.is_late = any(arg.is_late for arg in args)
        self.serial = next(_serials)
        parts = b"".join([f"{kind}:{template}".encode(errors="replace"), *(a.key for a in args)])
        self.key = hashlib.blake2b(parts, digest_size=16).digest()

    def having(self, **attributes: Any) -> "Expr":
        """Set some attributes of a new expression."""
        vars(self).update(attributes)
        return self

    def within(self, low: float, high: float) -> "Expr":
        """Return the same expression, known to lie between some bounds."""
        return copy.copy(self).having(low=max(low, self.low), high=min(high, self.high))

    @property
    def is_scalar(self) -> bool:
        """Whether this is one number, the same for every patient and cycle."""
        return self.sheet is None and not self.by_patient

    def equals(self, number: float) -> bool:
        """Return whether this is a given literal."""
        return self.kind == "literal" and self.value.item() == number

    def __add__(self, other: Any) -> "Expr":
        return total([self, other])

    def __radd__(self, other: Any) -> "Expr":
        return total([other, self])

    def __sub__(self, other: Any) -> "Expr":
        other = lift(other)
        if self.equals(0) or other.equals(0):
            return self if other.equals(0) else -other
        return _infix("-", np.subtract, self, other, SUM)

    def __rsub__(self, other: Any) -> "Expr":
        return lift(other) - self

    def __mul__(self, other: Any) -> "Expr":
        other = lift(other)
        if self.equals(0) or other.equals(1):
            return self
        if other.equals(0) or self.equals(1):
            return other
        return _infix("*", np.multiply, self, other, PRODUCT)

    def __rmul__(self, other: Any) -> "Expr":
        return lift(other) * self

    def __truediv__(self, other: Any) -> "Expr":
        other = lift(other)
        if other.equals(1) or (self.equals(0) and other.low > 0):
            return self
        return _infix("/", np.divide, self, other, PRODUCT)

    def __rtruediv__(self, other: Any) -> "Expr":
        return lift(other) / self

    def __pow__(self, other: Any) -> "Expr":
        other = lift(other)
        template = f"{_slot(0, self, ATOM)}^{_slot(1, other, ATOM)}"
        power = formula(template, np.power, [self, other], POWER)
        return power.within(0, np.inf) if self.low >= 0 else power

    def __neg__(self) -> "Expr":
        if self.template in ("-{0}", "-({0})"):
            return self.args[0]
        if self.rank == SUM and re.fullmatch(r"\(?\{0\}\)?-\(?\{1\}\)?", self.template):
            return self.args[1] - self.args[0]
        # A spreadsheet reads -a^b as (-a)^b.
        return formula(f"-{_slot(0, self, ATOM)}", np.negative, [self], SUM)

    def __lt__(self, other: Any) -> "Expr":
        return compare("<", self, other)

    def __le__(self, other: Any) -> "Expr":
        return compare("<=", self, other)

    def __gt__(self, other: Any) -> "Expr":
        return compare(">", self, other)

    def __ge__(self, other: Any) -> "Expr":
        return compare(">=", self, other)


def lift(value: Any) -> Expr:
    """Return an expression as it is, and a number or text as a literal."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        # Split before a bracket, or the writer would take a level such as "SORT(a)" for a call.
        quoted = re.sub(r"(?<=[A-Z])\(", '"&"(', value.replace('"', '""'))
        return Expr("literal", f'"{quoted}"', (), np.array(value, object))
    number = 0.0 if abs(value) < TINY else float(value)
    if math.isnan(number):
        return Expr("literal", "NA()", (), number)
    shown = math.copysign(ENDLESS, number) if math.isinf(number) else number
    text = repr(shown).upper().removesuffix(".0")
    literal = Expr("literal", text, (), shown, SUM if number < 0 else ATOM)
    return literal.having(low=number, high=number)


def leaf(kind: str, value: Any, args: Sequence[Expr] = (), **attributes: Any) -> Expr:
    """Return cells that hold no formula of their ``args``, and that are like no others."""
    return Expr(kind, str(next(_serials)), args, value).having(**attributes)


def named(value: Any, label: str, section: str = "Workings", **attributes: Any) -> Expr:
    """Return an expression with cells of its own, under a heading."""
    inner = lift(value)
    is_step = section in ("Workings", "Options")
    if is_step and inner.kind != "formula" and not attributes.get("by_patient"):
        return inner
    identity = section if is_step else f"{section}:{label}:{attributes}"
    cells = Expr("named", identity, [inner], inner.value).having(low=inner.low, high=inner.high)
    return cells.having(label=label, section=section, is_test=inner.is_test, **attributes)


def _slot(position: int, arg: Expr, rank: int) -> str:
    return f"{{{position}}}" if arg.rank >= rank else f"({{{position}}})"


def formula(
    template: str, function: Callable[..., Any], parts: Iterable[Any], rank: int = ATOM
) -> Expr:
    """Return a formula whose value a function gives; or, of literals alone, a literal."""
    args = [lift(part) for part in parts]
    is_known = all(arg.kind == "literal" for arg in args)
    # Literals are folded as the infinities that they stand for.
    values = [np.array([[x.low]]) if is_known and math.isinf(x.low) else x.value for x in args]
    with np.errstate(all="ignore"):
        value = np.asarray(function(*values))
    is_test = value.dtype == bool
    if is_test:
        errors = reduce(np.logical_or, [arg.value != arg.value for arg in args])
        value = np.where(errors, np.nan, value)
    if is_known:
        return lift(value.item())
    made = Expr("formula", template, args, value, rank).having(is_test=is_test)
    ranges = [(arg.low, arg.high) for arg in args]
    if function is np.divide and args[1].low <= 0 <= args[1].high:
        # A division by 0 is an error, not an infinity, so only what is above bounds it.
        function, ranges[1] = np.multiply, (0.0 if args[1].low == 0 else -FINITE, FINITE)
    elif function in (np.log, np.sqrt):
        ranges[0] = max(args[0].low, 5e-324), args[0].high
    if function in _MONOTONE:
        made.low, made.high = at_corners(function, ranges)
    return made


def call(name: str, function: Callable[..., Any], *args: Any) -> Expr:
    """Return a call of a spreadsheet function."""
    slots = ",".join(f"{{{k}}}" for k in range(len(args)))
    return formula(f"{name}({slots})", function, args)


def _infix(symbol: str, function: Any, left: Expr, right: Expr, rank: int) -> Expr:
    template = f"{_slot(0, left, rank)}{symbol}{_slot(1, right, rank + 1)}"
    return formula(template, function, [left, right], rank)


def _chunks(items: list[Expr]) -> list[list[Expr]]:
    return [items[k : k + _MOST_PARTS] for k in range(0, len(items), _MOST_PARTS)]


def total(parts: Iterable[Any]) -> Expr:
    """Return a sum."""
    terms = [term for term in map(lift, parts) if not term.equals(0)]
    if len(terms) > _MOST_PARTS:
        return total(map(total, _chunks(terms)))
    if len(terms) < 2:
        return terms[0] if terms else lift(0)
    template = "+".join(_slot(k, term, SUM) for k, term in enumerate(terms))
    made = formula(template, lambda *values: reduce(np.add, values), terms, SUM)
    if made.kind != "literal":
        bounds = [(term.low, term.high) for term in terms]
        made.low, made.high = reduce(lambda a, b: at_corners(np.add, [a, b]), bounds)
    return made


def _gathering(name: str, function: Callable[[Any, Any], Any]) -> Callable[..., Expr]:
    def gather(*parts: Any) -> Expr:
        args = list({arg.key: arg for arg in map(lift, parts)}.values())
        if len(args) > _MOST_PARTS:
            return gather(*(gather(*chunk) for chunk in _chunks(args)))
        if len(args) == 1 and "span" not in args[0].kind:
            return args[0]
        return call(name, lambda *values: reduce(function, values), *args)

    return gather


_min, _max = _gathering("MIN", np.minimum), _gathering("MAX", np.maximum)
_and, _or = _gathering("AND", np.logical_and), _gathering("OR", np.logical_or)


def least(*parts: Any) -> Expr:
    """Return a minimum, without the parts that can never be it."""
    args = [lift(part) for part in parts]
    top = min(args, key=lambda arg: (arg.high, arg.low))
    kept = _min(*(arg for arg in args if arg is top or arg.low < top.high))
    return copy.copy(kept).having(low=min(arg.low for arg in args), high=top.high)


def most(*parts: Any) -> Expr:
    """Return a maximum, without the parts that can never be it."""
    args = [lift(part) for part in parts]
    base = max(args, key=lambda arg: (arg.low, arg.high))
    kept = _max(*(arg for arg in args if arg is base or arg.high > base.low))
    return copy.copy(kept).having(low=base.low, high=max(arg.high for arg in args))


def both(*tests: Expr) -> Expr:
    """Return whether all of some tests hold."""
    if any(test.equals(0) for test in tests):
        return lift(0)
    return _and(*([test for test in tests if not test.equals(1)] or [lift(1)]))


def either(*tests: Expr) -> Expr:
    """Return whether any of some tests holds."""
    if any(test.equals(1) for test in tests):
        return lift(1)
    return _or(*([test for test in tests if not test.equals(0)] or [lift(0)]))


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "=": np.equal,
    "<>": np.not_equal,
}


def compare(symbol: str, left: Any, right: Any) -> Expr:
    """Return a test. Text is compared with its case, which a spreadsheet's ``=`` ignores."""
    a, b = lift(left), lift(right)
    if a.value.dtype != object and b.value.dtype != object:
        known = decided(symbol, (a.low, a.high), (b.low, b.high))
        if known is not None and not (np.isnan(a.value).any() or np.isnan(b.value).any()):
            return lift(known)
        return formula(f"{{0}}{symbol}{{1}}", COMPARISONS[symbol], [a, b], TEST)
    template = "EXACT({0},{1})" if symbol == "=" else "NOT(EXACT({0},{1}))"
    test = formula(template, COMPARISONS[symbol], [a, b])
    for text in (side.template for side in test.args if side.kind == "literal"):
        if len(text) > 255 or not text.isprintable():
            raise Untranslatable
    return test


def when(test: Expr, if_true: Any, if_false: Any) -> Expr:
    """Return one of two values, by a test."""
    yes, no = lift(if_true), lift(if_false)
    if test.kind == "literal":
        return test if np.isnan(test.value.item()) else yes if test.value.item() else no
    if yes.key == no.key:
        return yes
    made = call(
        "IF", lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t, a, b)), test, yes, no
    )
    return _one_of(made, [yes, no])


def _one_of(made: Expr, options: Sequence[Expr]) -> Expr:
    """Give a new formula the bounds of the options that it picks among."""
    if made.kind == "literal":
        return made
    return made.having(low=min(x.low for x in options), high=max(x.high for x in options))


def flag(test: Expr) -> Expr:
    """Return a test as 1 or 0."""
    return when(test, 1, 0)


def truth(number: Expr) -> Expr:
    """Return whether a number is not 0."""
    if number.template.startswith("IF("):
        test, yes, no = number.args
        if yes.equals(1) and no.equals(0):
            return test
        if yes.equals(0) and no.equals(1):
            return call("NOT", np.logical_not, test)
    return compare("<>", number, 0)


def _picked(position: np.ndarray, *options: np.ndarray) -> np.ndarray:
    return reduce(
        lambda rest, k: np.where(position == k + 1, options[k], rest),
        range(len(options)),
        np.array(np.nan),
    )


def choose(position: Expr, options: list[Expr]) -> Expr:
    """Return the option at a position that counts from 1."""
    if len({option.key for option in options}) == 1:
        return options[0]
    if len(options) <= _MOST_PARTS:
        return _one_of(call("CHOOSE", _picked, position, *options), options)
    chunks = _chunks(options)
    inner = [choose(position - k * _MOST_PARTS, chunk) for k, chunk in enumerate(chunks)]
    return choose(floor((position - 1) / _MOST_PARTS) + 1, inner)


def exp(x: Any) -> Expr:
    """Return an exponential."""
    return call("EXP", np.exp, x)


def log(x: Any) -> Expr:
    """Return a natural logarithm."""
    return call("LN", np.log, x)


def floor(x: Any) -> Expr:
    """Return the whole number at or below."""
    return call("INT", np.floor, x)


def absolute(x: Any) -> Expr:
    """Return an absolute value."""
    x = lift(x)
    return x if x.low >= 0 else _one_of(call("ABS", np.abs, x), [lift(0), x, -x]).within(0, np.inf)


def listed(items: Iterable[Any], label: str) -> Expr:
    """Return a column of a look-up table, from numbers or scalar expressions."""
    args = [lift(item) for item in items]
    values = np.concatenate([arg.value for arg in args])
    return _one_of(Expr("list", "", args, values), args).having(label=label)


def running(column: Expr, label: str) -> Expr:
    """Return a look-up column with the sum of the rows above in another."""
    values = np.cumsum(column.value, axis=0) - column.value
    return Expr("running", "", [column], values).having(label=label)


def index(column: Expr, position: Expr) -> Expr:
    """Return the entry of a look-up column at a position that counts from 1."""

    def entry(values: np.ndarray, at: np.ndarray) -> np.ndarray:
        inside = (at >= 1) & (at <= len(values))
        return np.where(inside, values[np.where(inside, at, 1).astype(int) - 1, 0], np.nan)

    return _one_of(call("INDEX", entry, column, position), [column])


def match(x: Expr, column: Expr) -> Expr:
    """Return the position of the last entry of a sorted look-up column that is at most ``x``."""

    def position(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        found = np.searchsorted(starts[:, 0], values, side="right")
        return np.where(values >= starts[0, 0], found, np.nan)

    return formula("MATCH({0},{1},1)", position, [x, column])


def span(column: Expr) -> Expr:
    """Return the range of all of a column's cells."""
    return _range("span", column).having(by_patient=False)


def own_span(column: Expr) -> Expr:
    """Return the range of one patient's cells in a column."""
    return _range("own span", column)


def _range(kind: str, column: Expr) -> Expr:
    values = column.value[:, 1:] if column.is_late and column.value.shape[1] > 1 else column.value
    return Expr(kind, "", [column], values).having(sheet=None, trace=None, is_late=False)


def lowest(column: Expr) -> Expr:
    """Return the least value over all patients and cycles."""
    return column if column.is_scalar else call("MIN", np.min, span(column))


def over_cycles(rows: int, *columns: Expr) -> Expr:
    """Return each patient's sum of a trace's column, or of the product of several."""

    def summed(*values: np.ndarray) -> np.ndarray:
        product = reduce(np.multiply, values)
        return np.broadcast_to(product, (len(product), rows)).sum(axis=1, keepdims=True)

    # An empty cell in row 0 counts as 0, as the amount beside it is.
    ranges = [own_span(column).having(value=column.value) for column in columns]
    return call("SUMPRODUCT" if columns[1:] else "SUM", summed, *ranges)


def across(columns: Sequence[Expr]) -> Expr:
    """Return the sum of some columns that stand side by side on the formula's own sheet."""
    return formula(f"SUM({{0}}:{{{len(columns) - 1}}})", lambda *x: reduce(np.add, x), columns)


def entry(column: Expr, position: Expr) -> Expr:
    """Return what a patient has in a column, in a row that counts from 1."""

    def picked(values: np.ndarray, at: np.ndarray) -> np.ndarray:
        inside = (at >= 1) & (at <= values.shape[1])
        rows = np.where(inside, at, 1).astype(int) - 1
        return np.where(inside, np.take_along_axis(values, rows, axis=1), np.nan)

    cells = own_span(column) if column.by_patient else span(column)
    return _one_of(call("INDEX", picked, cells, position), [column])


def words(*parts: str | tuple[Expr, str]) -> Expr:
    """Return our own text, which quotes some numbers: each as ``"money"``, or else rounded."""
    numbers = [part for part in parts if not isinstance(part, str)]
    slots = iter(range(len(numbers)))
    shown = {"money": 'TEXT({{{}}},"#,##0")', "round": "ROUND({{{}}},2)"}
    pieces = [f'"{x}"' if isinstance(x, str) else shown[x[1]].format(next(slots)) for x in parts]

    def written(part: str | tuple[Expr, str]) -> str:
        if isinstance(part, str):
            return part
        number = part[0].value.item()
        return f"{number:,.0f}" if part[1] == "money" else f"{round(number, 2):.15g}"

    text = np.array("".join(map(written, parts)), object)
    return Expr("formula", "&".join(pieces), [x for x, _ in numbers], text, TEST)


def over_patients(column: Expr, weights: Expr) -> Expr:
    """Return the weighted mean of a column of the patients."""
    if not column.by_patient:
        return column
    weighted = call("SUMPRODUCT", lambda a, b: np.sum(a * b), span(column), span(weights))
    return weighted / call("SUM", np.sum, span(weights))
