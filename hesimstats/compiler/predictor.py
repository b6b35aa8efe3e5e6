"""Find the one linear predictor through which patients enter a hazard, if there is one.

A log-normal that wanes reads ``b0 + b_arm + b_age * age + b_sex * sex`` and, for the comparator,
the same without ``b_arm``. Both are ``x = b_age * age + b_sex * sex`` plus what no patient changes.
With x as a variable, the interpreter fits the integral as a surface over time and x.
"""

import math
from functools import reduce

from hesimstats.compiler.graph import PATH, Graph, Value

# The products, or single values, that add up to x.
Terms = tuple[tuple[Value, ...], ...]
# A loop may hide a patient inside it, and Python might refuse an x that no patient has.
_OPAQUE = ("loop", "integral", "surface", "call")


def _addends(value: Value) -> Terms:
    if value.varies & PATH and value.op == "add":
        return (*_addends(value.args[0]), *_addends(value.args[1]))
    if value.varies & PATH and value.op == "multiply_add":
        return (*_addends(value.args[2]), value.args[:2])
    return (value.args if value.op == "multiply" else (value,),)


def _is_by_path(term: tuple[Value, ...]) -> bool:
    return any(factor.varies & PATH for factor in term)


def _waiver(value: Value) -> Value | None:
    """Return the test, if there is one, under which a proviso holds at every time."""
    proviso = value.args[1] if value.op == "provided" else value
    if proviso is value or proviso.op != "where" or not proviso.args[1].equals(0):
        return None
    return None if proviso.args[0].loops else proviso.args[0]


class _Search:
    """Says which sum each value is a function of. `sums` has the other terms of each sum met."""

    def __init__(self) -> None:
        self.sums: dict[Value, Terms] = {}
        self._found: dict[Value, Terms | None] = {}

    def __call__(self, value: Value) -> Terms | None:
        if value not in self._found:
            args = value.args[:1] if _waiver(value) else value.args
            inside = {self(arg) for arg in args if arg.varies & PATH}
            is_one = len(inside) == 1 and all(inside) and value.op not in _OPAQUE
            self._found[value] = inside.pop() if is_one else self._as_predictor(value)
        return self._found[value]

    def _as_predictor(self, value: Value) -> Terms | None:
        addends = _addends(value)
        terms = tuple(filter(_is_by_path, addends))
        # Only a coefficient puts a covariate on a scale that is known: about that of a log.
        factors = (factor for term in terms for factor in term)
        if value.loops or not any(x.op == "input" and not x.varies & PATH for x in factors):
            return None
        self.sums[value] = tuple(term for term in addends if not _is_by_path(term))
        return terms


def by_predictor(graph: Graph, hazard: Value, variable: Value) -> tuple[Value, Value] | None:
    """Return x, and the hazard with a variable in its place; or None if there is no such x.

    It is NaN for a patient whose hazard has still to be checked, as a user's own family may.
    """
    search, done, waivers = _Search(), dict[Value, Value](), dict[Value, None]()
    terms = search(hazard) if hazard.loops else None
    if terms is None:
        return None

    def total(parts: Terms) -> Value:
        products = (graph("multiply", *part) if part[1:] else part[0] for part in parts)
        return reduce(lambda a, b: graph("add", a, b), products)

    def rewritten(value: Value) -> Value:
        if value in search.sums:
            return total((*search.sums[value], (variable,)))
        if waiver := _waiver(value):
            waivers[waiver] = None
            return rewritten(value.args[0])
        if value.varies & PATH and value not in done:
            args = map(rewritten, value.args)
            done[value] = graph.raw(value.op, *args, detail=value.detail, inner=value.inner)
        return done.get(value, value)

    hazard = rewritten(hazard)
    x = reduce(lambda x, waiver: graph("where", waiver, x, math.nan), waivers, total(terms))
    return x, hazard
