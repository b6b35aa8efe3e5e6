"""Find the one linear predictor through which patients enter a hazard, if there is one.

A log-normal that wanes has the location ``b0 + b_arm + b_age * age + b_sex * sex`` and, for the
comparator, the same without ``b_arm``. Both are ``x = b_age * age + b_sex * sex`` plus what no
patient changes. With x as a variable, the interpreter fits the integral as a surface in time and x.

Only a family's location will do, since a hazard is known to be smooth in that. A ratio might treat
a narrow band of x apart, and no fit would see it.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import reduce

from hesimstats.compiler.graph import PATH, Graph, Value

# The products, or single values, that make up a sum.
Terms = tuple[tuple[Value, ...], ...]
# A loop may hide a patient inside it, and Python might refuse an x that no patient has.
_OPAQUE = ("loop", "integral", "surface", "call")
# Without time in them, these cut x into bands, as in hs.where(curve.survival(2) < 0.5, ...).
_STEPS = ("less", "less_equal", "floor", "ceil", "trunc", "rint", "search", "lookup", "function")


class _NoPredictorError(Exception):
    """Patients enter the hazard in some other way."""


def _addends(value: Value) -> Terms:
    if value.varies & PATH and value.op == "add":
        return (*_addends(value.args[0]), *_addends(value.args[1]))
    if value.varies & PATH and value.op == "multiply_add":
        return (*_addends(value.args[2]), value.args[:2])
    return (value.args if value.op == "multiply" else (value,),)


def _total(graph: Graph, terms: Terms) -> Value:
    products = (graph("multiply", *term) if term[1:] else term[0] for term in terms)
    return reduce(lambda a, b: graph("add", a, b), products)


def _waiver(value: Value) -> Value | None:
    """Return the test, if there is one, under which a proviso holds at every time."""
    proviso = value.args[1] if value.op == "provided" else value
    if proviso is value or proviso.op != "where" or not proviso.args[1].equals(0):
        return None
    return None if proviso.args[0].loops else proviso.args[0]


class _Substitution:
    """Puts a variable in place of the patients' `terms`, which the first location met decides."""

    def __init__(self, graph: Graph, locations: Collection[Value], variable: Value) -> None:
        self.graph, self.locations, self.variable = graph, locations, variable
        self.terms: Terms = ()
        self.waivers: dict[Value, None] = {}
        self._done: dict[Value, Value] = {}

    def __call__(self, value: Value) -> Value:
        if value.varies & PATH and value not in self._done:
            self._done[value] = self._substituted(value)
        return self._done.get(value, value)

    def _substituted(self, value: Value) -> Value:
        if value in self.locations:
            return self.graph.raw("check", self._location(value.args[0]), *value.args[1:])
        if (waiver := _waiver(value)) is not None:
            self.waivers[waiver] = None
            return self(value.args[0])
        if not value.args or value.op in _OPAQUE or (value.op in _STEPS and not value.loops):
            raise _NoPredictorError
        args = map(self, value.args)
        return self.graph.raw(value.op, *args, detail=value.detail, inner=value.inner)

    def _location(self, value: Value) -> Value:
        """Substitute in a linear predictor, or in a multiple of its exponential."""
        by_path = [arg.op for arg in value.args if arg.varies & PATH]
        is_around = value.op in ("exp", "negative", "subtract") and len(by_path) == 1
        if is_around or (value.op == "multiply" and by_path == ["exp"]):
            args = (self._location(x) if x.varies & PATH else x for x in value.args)
            return self.graph.raw(value.op, *args)
        addends = _addends(value)
        terms = tuple(term for term in addends if any(x.varies & PATH for x in term))
        # Only a coefficient puts a covariate on a scale that is known: about that of a log.
        is_scaled = any(x.op == "input" and not x.varies & PATH for term in terms for x in term)
        if value.loops or not is_scaled or self.terms not in ((), terms):
            raise _NoPredictorError
        self.terms = terms
        return _total(self.graph, (*(x for x in addends if x not in terms), (self.variable,)))


def from_a_surface(graph: Graph, integral: Value, locations: Collection[Value]) -> Value:
    """Return a hazard's integral as read from a surface, wherever one can be fitted.

    `locations` holds the range check of each family's location.
    """
    (start, _, *ends), (breaks, hazard), depth = integral.args, integral.inner, integral.detail[0]
    substitution = _Substitution(graph, locations, graph.bound(depth, 1))
    with suppress(_NoPredictorError):
        hazard = substitution(hazard)
    is_in_a_loop = start.loops | (breaks.loops | hazard.loops) & ~(1 << depth)
    if hazard.varies & PATH or not substitution.terms or is_in_a_loop:
        return integral
    x = _total(graph, substitution.terms)
    for waiver in substitution.waivers:  # A user's own family may have still to be checked.
        x = graph("where", waiver, x, math.nan)
    surface = graph.raw("surface", x, start, *ends, detail=(depth,), inner=(breaks, hazard))
    return graph("where", graph("isnan", surface), integral, surface)
