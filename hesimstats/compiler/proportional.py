"""Take each patient's own factor out of a hazard, so that many patients share its integral.

Say that a hazard is ``exp(x + f(t))``, and that three patients have x = -2.9, -1.2 and -0.4. Each x
is rounded up to a multiple of 4, here 0, and the rest comes out of the integral as a factor:
``exp(-2.9)`` and so on. The three then have the same integrand, which the interpreter notices, and
it integrates once. As no factor is above 1, the integral's error is no larger than it was.
"""

import math
from contextlib import suppress

from hesimstats.compiler.graph import PATH, Graph, Value

_WIDTH = 4.0
# Each x less the rest is put on this grid, so that rounding does not tell patients apart.
_GRID = 2.0**36


class _NotProportionalError(Exception):
    """The patient is in the hazard in some other way than as a factor."""


class _Division:
    """Divides a formula in a loop's variable by ``exp(rest)``, which the first x met decides."""

    def __init__(self, graph: Graph, depth: int) -> None:
        self.graph, self.loop = graph, 1 << depth
        self.rest: Value | None = None
        self._done: dict[tuple[Value, bool], Value] = {}

    def __call__(self, value: Value, in_logs: bool = False) -> Value:
        if (value, in_logs) not in self._done:
            self._done[value, in_logs] = self._divided(value, in_logs)
        return self._done[value, in_logs]

    def _divided(self, value: Value, in_logs: bool) -> Value:
        g = self.graph
        if not in_logs and (_is_zero(value) or value.equals(math.inf)):
            return value
        if not value.varies & PATH:
            raise _NotProportionalError
        if in_logs and not value.loops & self.loop:
            if self.rest is None:
                rounded = g("multiply", g("ceil", g("multiply", value, 1 / _WIDTH)), _WIDTH)
                self.rest = g("fmax", g("subtract", value, rounded), -_WIDTH)
            fine = g("multiply", g("subtract", value, self.rest), _GRID)
            return g("multiply", g("rint", fine), 1 / _GRID)
        args = list(value.args)
        for k in _divided_operands(value, in_logs):
            args[k] = self(args[k], in_logs or value.op == "exp")
        if value.op == "where":
            args[0] = self._test(args[0])
        return g.raw(value.op, *args)

    def _test(self, test: Value) -> Value:
        """Return a test, without the factor where it only asks whether an event is sure."""
        if test.op == "logical_or":
            return self.graph.raw(test.op, *map(self._test, test.args))
        if test.op == "equal" and test.varies & PATH and test.args[1].equals(math.inf):
            with suppress(_NotProportionalError):
                return self.graph.raw(test.op, self(test.args[0]), test.args[1])
        return test


def _is_zero(value: Value) -> bool:
    """Return whether a value is 0 unless it is refused, as the hazard of a step curve is."""
    if value.varies & PATH:
        return False
    operands = {"provided": value.args[:1], "times": value.args}.get(value.op, ())
    is_sum = value.op == "add" and all(map(_is_zero, value.args))
    return value.equals(0) or is_sum or any(map(_is_zero, operands))


def _divided_operands(value: Value, in_logs: bool) -> list[int]:
    """Return the positions of the operands to divide, so that the whole is divided."""
    by_path = [k for k, arg in enumerate(value.args[:2]) if arg.varies & PATH] or [0]
    match value.op, in_logs:
        case "where", _:
            return [1, 2]
        case ("provided", _) | ("exp" | "divide" | "absolute", False) | ("subtract", True):
            return [0]
        case ("multiply" | "times", False) | ("add", True):
            return by_path[:1]
        case "add" | "gain" | "fmax", False:
            return [0, 1]
        case "multiply_add", _:
            return [2] if in_logs else [by_path[0], 2]
    raise _NotProportionalError


def without_factor(graph: Graph, integral: Value) -> Value | None:
    """Return a hazard's integral or its inverse with a path's factor taken out, if it has one."""
    division, (breaks, *parts) = _Division(graph, integral.detail[0]), integral.inner
    try:
        inner = breaks, *map(division, parts)
    except _NotProportionalError:
        return None
    factor, (start, end, until, *target) = graph("exp", division.rest or 0.0), integral.args
    target = [graph("divide", each, factor) for each in target]
    common = graph.raw("integral", start, end, until, *target, detail=integral.detail, inner=inner)
    return common if target else graph("multiply", common, factor)
