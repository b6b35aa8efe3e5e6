"""Values: the nodes of a program before it is put in order, simplified as they are made.

A graph makes each distinct value once, so whatever two formulas share is worked out once. Its
rules mostly cancel logs against exponentials. A Weibull time under a regression is written as
``exp(log(check(exp(lp))) + log(y) / shape)``, and comes out as ``exp(check(lp) + log(y) / shape)``.
"""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from hesimstats._kernels import vector

# What a value may vary by, as bits. Memory is what a walker keeps for a path between its stays.
STRATEGY, PATH, MEMORY = 1, 2, 4
LEAVES = frozenset({"constant", "input", "source", "bound"})
ELEMENTWISE = frozenset(vector.operations())
TESTS = frozenset(
    {"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "isnan"}
)
# These act each time that their routine runs, so like memory they cannot be worked out ahead.
_EFFECTS = frozenset({"tally", "transfer", "record", "store"})
# Roughly the time that each operation takes, where an addition takes 1.
COSTS = {
    **dict.fromkeys(LEAVES, 0),
    **dict.fromkeys(["divide", "over", "sqrt", "lookup"], 3),
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "uniform", "search"], 8),
    **dict.fromkeys(["erfcx_positive", "whole_power"], 10),
    "exponential": 17,
    "ndtri": 25,
    **dict.fromkeys(["function", "smooth", "spline_root"], 40),
    **dict.fromkeys(["gamma", "integral", "surface", "loop", "call"], 500),
}


class Value:
    """The result of one operation on other values.

    Attributes
    ----------
    args, inner : tuple of Value
        Its operands; and for a loop or an integral, the formulas that it runs again and again.
    detail : hashable
        Whatever else the operation needs, such as a constant's number.
    varies : int
        The bits `STRATEGY`, `PATH` and `MEMORY`.
    loops : int
        Bit k is set if it reads a variable of the loop that is k deep.
    """

    __slots__ = ("args", "detail", "inner", "loops", "op", "varies")

    def __init__(
        self, op: str, args: tuple["Value", ...], detail: Any, inner: tuple["Value", ...]
    ) -> None:
        self.op, self.args, self.detail, self.inner = op, args, detail, inner
        self.varies, self.loops = MEMORY * (op in _EFFECTS), 0
        for part in inner:
            self.varies |= part.varies
            self.loops |= part.loops & ~(1 << detail[0])  # The detail starts with its depth.
        for part in args:
            self.varies |= part.varies
            self.loops |= part.loops

    def equals(self, number: float) -> bool:
        """Return whether this is a given constant."""
        return self.op == "constant" and self.detail == number


class Graph:
    """A maker of values. If `strict`, checks are left as they were written, to be reported."""

    def __init__(self, strict: bool = False) -> None:
        self.strict = strict
        self._made: dict[tuple[Any, ...], Value] = {}

    def raw(
        self, op: str, *args: Value, detail: Any = None, inner: tuple[Value, ...] = ()
    ) -> Value:
        """Return the value of an operation as it stands."""
        key = op, args, inner, struct.pack("d", detail) if op == "constant" else detail
        found = self._made.get(key)
        if found is None:
            found = self._made[key] = Value(op, args, detail, inner)
        return found

    def constant(self, number: float) -> Value:
        """Return a number."""
        return self.raw("constant", detail=float(number))

    def leaf(self, op: str, detail: Any, varies: int) -> Value:
        """Return an input or a source."""
        value = self.raw(op, detail=detail)
        value.varies = varies
        return value

    def bound(self, depth: int, position: int) -> Value:
        """Return a variable of a loop. Equal loops at one depth then have equal formulas."""
        value = self.raw("bound", detail=(depth, position))
        value.loops = 1 << depth
        return value

    def __call__(self, op: str, *operands: Value | float) -> Value:
        """Return the simplest value that equals an elementwise operation."""
        args = [x if isinstance(x, Value) else self.constant(x) for x in operands]
        if all(arg.op == "constant" for arg in args):
            return self.constant(vector.operate(op, *(arg.detail for arg in args)).item())
        rule = getattr(self, f"_{op}", None)
        return (rule and rule(*args)) or self.raw(op, *args)

    def power(self, base: Value, exponent: Value) -> Value:
        """Return a power, by a logarithm that other powers of the same base then share."""
        if exponent.equals(1) or exponent.equals(0.5):
            return base if exponent.equals(1) else self("sqrt", base)
        if exponent.op == "constant" and exponent.detail in (2, 3, 4):
            return self("multiply", self.power(base, self.constant(exponent.detail - 1)), base)
        if exponent.equals(-1):
            return self("divide", 1.0, base)
        by_logs = self("exp", self("multiply", exponent, self("log", base)))
        if exponent.op == "constant" and exponent.detail % 1 > 0:
            return by_logs
        return self("whole_power", base, exponent, by_logs)

    # Each rule returns a simpler value, or None.

    def _add(self, a: Value, b: Value) -> Value | None:
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        if b.op == "multiply":
            return self.raw("multiply_add", *b.args, a)
        return self.raw("multiply_add", *a.args, b) if a.op == "multiply" else None

    def _subtract(self, a: Value, b: Value) -> Value | None:
        return a if b.equals(0) else None

    def _multiply(self, a: Value, b: Value) -> Value | None:
        return b if a.equals(1) else a if b.equals(1) else None

    def _times(self, a: Value, b: Value) -> Value | None:
        is_plain = any(x.op == "constant" and 0 < abs(x.detail) < math.inf for x in (a, b))
        return self("multiply", a, b) if is_plain else None

    def _divide(self, a: Value, b: Value) -> Value | None:
        # Multiplying is quicker but rounds twice, which is harmless only for a random number.
        is_random = a.op == "log" and a.args[0].op == "exponential"
        if is_random and not (b.varies & PATH or b.loops or b.equals(1)):
            return self("multiply", a, self("divide", 1.0, b))
        return self._over(a, b)

    def _over(self, a: Value, b: Value) -> Value | None:
        return a if b.equals(1) else None

    def _negative(self, a: Value) -> Value | None:
        return a.args[0] if a.op == "negative" else None

    def _log(self, a: Value) -> Value | None:
        return a.args[0] if a.op == "exp" else None

    def _check(self, a: Value, low: Value, high: Value) -> Value | None:
        if a.op == "exp" and low.op == high.op == "constant" and low.detail >= 0 < high.detail:
            least = math.log(low.detail) if low.detail else -math.inf
            return self("exp", self("check", a.args[0], least, math.log(high.detail)))
        return None

    def _provided(self, a: Value, proviso: Value) -> Value | None:
        if proviso.op == "constant" and not math.isnan(proviso.detail):
            return a
        return self("exp", self("provided", a.args[0], proviso)) if a.op == "exp" else None

    def _where(self, test: Value, a: Value, b: Value) -> Value | None:
        if test.op == "constant" and not math.isnan(test.detail):
            return a if test.detail else b
        if test.op in TESTS and a.equals(1) and b.equals(0):
            return test
        if a.op == b.op == "exp":
            return self("exp", self("where", test, a.args[0], b.args[0]))
        return None

    def _minimum(self, a: Value, b: Value) -> Value | None:
        if a is b or a.equals(math.inf) or b.equals(math.inf):
            return b if a.equals(math.inf) else a
        if a.op == b.op == "exp":  # So times race in logs, which saves an exp for each.
            return self("exp", self("minimum", a.args[0], b.args[0]))
        return None

    def _maximum(self, a: Value, b: Value) -> Value | None:
        return a if a is b or (a.op == "exp" and b.equals(0)) else None

    def _not_equal(self, a: Value, b: Value) -> Value | None:
        return a if a.op in TESTS and b.equals(0) else None

    def _logical_and(self, a: Value, b: Value) -> Value | None:
        return a if a.op in TESTS and b.equals(1) else None

    def _less(self, a: Value, b: Value) -> Value | None:
        return self("less", a.args[0], b.args[0]) if a.op == b.op == "exp" else None


def reachable(
    roots: Iterable[Value], onward: Callable[[Value], Iterable[Value]] | None = None
) -> Iterator[Value]:
    """Yield each value under some roots once. `onward` gives the parts to go on to, if not all."""
    waiting = list(roots)[::-1]
    seen = set()
    while waiting:
        value = waiting.pop()
        if value not in seen:
            seen.add(value)
            yield value
            waiting.extend((*value.inner, *value.args) if onward is None else onward(value))


def cost_of(
    roots: Iterable[Value], most: float = math.inf, is_known: Callable[[Value], bool] | None = None
) -> float:
    """Return the time that some values take, in additions, counting no further than `most`."""

    def onward(value: Value) -> tuple[Value, ...]:
        return () if is_known and is_known(value) else (*value.inner, *value.args)

    total = 0
    for value in reachable(roots, onward):
        total += 0 if is_known and is_known(value) else COSTS.get(value.op, 1)
        if total > most:
            break
    return total
