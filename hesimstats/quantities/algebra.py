"""Rearranging quantities, so that an engine evaluates each part on few axes."""

from collections.abc import Collection, Iterator
from functools import reduce
from operator import mul
from typing import Any, TypeVar

import numpy as np

from hesimstats.quantities.lookups import Choice, ChosenQuantity, StepIndex
from hesimstats.quantities.node import Node, rewrite, walk
from hesimstats.quantities.quantity import (
    COMPARISONS,
    ROUNDINGS,
    Constant,
    Operation,
    Quantity,
    Sum,
)
from hesimstats.quantities.scope import CLOCKS, Scope
from hesimstats.quantities.variables import Variable

T = TypeVar("T")
ZERO, ONE = Constant(0.0), Constant(1.0)
_MOST_PRODUCTS = 16


def _is(quantity: Node, *ufuncs: np.ufunc) -> bool:
    return isinstance(quantity, Operation) and quantity.ufunc in ufuncs


def is_zero(quantity: Quantity) -> bool:
    """Return whether a quantity is the plain number 0."""
    return isinstance(quantity, Constant) and quantity.value == 0


def product(*factors: Quantity) -> Quantity:
    """Return a product without its factors of 1."""
    kept = [factor for factor in factors if factor is not ONE]
    return reduce(mul, kept) if kept else ONE


def addends(quantity: Any) -> list[Quantity]:
    """Return terms that sum to a quantity."""
    if isinstance(quantity, Sum):
        return [term for operand in quantity.operands for term in addends(operand)]
    if _is(quantity, np.subtract):
        return addends(quantity.operands[0]) + [-term for term in addends(quantity.operands[1])]
    if _is(quantity, np.negative):
        return [-term for term in addends(quantity.operands[0])]
    return [quantity]


def log_of(quantity: Any) -> Quantity:
    """Return the logarithm of a quantity, cancelling the exponentials among its factors."""
    if _is(quantity, np.exp):
        return quantity.operands[0]
    if _is(quantity, np.multiply, np.divide) and any(_is(x, np.exp) for x in quantity.operands):
        left, right = map(log_of, quantity.operands)
        return left + right if quantity.ufunc is np.multiply else left - right
    return Operation(np.log, (quantity,))


def separate(quantity: Any, keys: Collection[str] = CLOCKS) -> list[tuple[Quantity, Quantity]]:
    """Return pairs (fixed, varying) whose products sum to a quantity.

    No fixed part needs any of the keys, and a varying part is `ONE` if it needs none. So an
    uncertain utility times an age curve never fills a draws x patients x times array.
    """
    if quantity._needs.isdisjoint(keys):
        return [(quantity, ONE)]
    if isinstance(quantity, Sum) or _is(quantity, np.subtract):
        return [pair for term in addends(quantity) for pair in separate(term, keys)]
    if _is(quantity, np.negative):
        return [(-fixed, varying) for fixed, varying in separate(quantity.operands[0], keys)]
    if _is(quantity, np.divide) and quantity.operands[1]._needs.isdisjoint(keys):
        top, bottom = quantity.operands
        return [(fixed / bottom, varying) for fixed, varying in separate(top, keys)]
    if _is(quantity, np.multiply):
        left, right = (separate(operand, keys) for operand in quantity.operands)
        if len(left) * len(right) <= _MOST_PRODUCTS:
            return [(product(a, c), product(b, d)) for a, b in left for c, d in right]
    return [(ONE, quantity)]


def in_state(tree: T, state: Any) -> T:
    """Return a tree as it is in one state, with the look-ups by state already made."""

    def settle(node: Node) -> Any:
        if "state" not in node._needs:
            return node
        if isinstance(node, Variable):
            return Constant(state if isinstance(state, str) else float(state))
        if isinstance(node, Choice) and node.index._needs == {"state"}:
            chosen = Scope({"state": state})(node.index)
            return in_state(node.options[int(chosen)], state)
        return None

    return rewrite(tree, settle)


def _is_linear(quantity: Any) -> bool:
    """Return whether a quantity is a straight line in the clocks."""
    if CLOCKS.isdisjoint(quantity._needs) or isinstance(quantity, Variable):
        return True
    if isinstance(quantity, Sum) or _is(quantity, np.subtract, np.negative):
        return all(map(_is_linear, quantity.operands))
    if _is(quantity, np.multiply, np.divide):
        left, right = quantity.operands
        if CLOCKS.isdisjoint(right._needs):
            return _is_linear(left)
        return (
            quantity.ufunc is np.multiply and CLOCKS.isdisjoint(left._needs) and _is_linear(right)
        )
    return False


# A line in the clocks, and the levels at which it makes something jump (None: whole numbers).
_Crossing = tuple[Quantity, np.ndarray | None]


def _lines(quantity: Any) -> list[Quantity]:
    """Return the lines that a quantity follows in turn, as a capped age does; none if it curves."""
    if _is_linear(quantity):
        return [quantity]
    if _is(quantity, np.minimum, np.maximum):
        left, right = map(_lines, quantity.operands)
        return left + right if left and right else []
    return []


def _wraps(quantity: Any) -> list[_Crossing]:
    """Return where a remainder, such as the time into a course of treatment, starts again."""
    if not _is(quantity, np.remainder):
        return []
    line, period = quantity.operands
    return [(line / period, None)] if _is_linear(line / period) else []


def _meetings(quantity: Any, level: Quantity) -> list[_Crossing]:
    """Return where a quantity may pass another."""
    if (wraps := _wraps(quantity)) and CLOCKS.isdisjoint(level._needs):
        line, period = quantity.operands
        return [*wraps, ((line - level) / period, None)]
    return [(line - other, np.zeros(1)) for line in _lines(quantity) for other in _lines(level)]


def _steps_of(node: Any) -> list[_Crossing]:
    """Return the crossings between which a node is constant; none if it is no such step."""
    if isinstance(node, StepIndex):
        if _wraps(node.operand):
            return [pair for k in node.starts[1:] for pair in _meetings(node.operand, Constant(k))]
        return [(line, node.starts[1:]) for line in _lines(node.operand)]
    if _is(node, *COMPARISONS):
        return _meetings(*node.operands) or _meetings(*node.operands[::-1])
    if _is(node, np.sign):
        return _meetings(node.operands[0], ZERO)
    if _is(node, np.floor, np.ceil, np.trunc):
        return [(line, None) for line in _lines(node.operands[0])]
    if _is(node, np.rint):
        return [(line + 0.5, None) for line in _lines(node.operands[0])]
    if _is(node, np.floor_divide) and CLOCKS.isdisjoint(node.operands[1]._needs):
        return [(line / node.operands[1], None) for line in _lines(node.operands[0])]
    return []


def is_stepwise(node: Node) -> bool:
    """Return whether a quantity is constant between the times that `jumps` gives."""
    if CLOCKS.isdisjoint(node._needs) or _steps_of(node):
        return True
    return not isinstance(node, Variable) and all(map(is_stepwise, node._children))


def has_endless_steps(node: Node) -> bool:
    """Return whether anything in a tree jumps for ever, as ``np.floor(time)`` does."""
    return any(_is(x, *ROUNDINGS) and not CLOCKS.isdisjoint(x._needs) for x in walk(node))


def _crossings(node: Node, seen: set[int]) -> Iterator[_Crossing]:
    if CLOCKS.isdisjoint(node._needs) or id(node) in seen:
        return
    seen.add(id(node))
    found = _steps_of(node) or _wraps(node)
    yield from found
    if not found:
        for child in node._children:
            yield from _crossings(child, seen)


def jumps(node: Node, scope: Scope, entry: Any, upto: float) -> list[np.ndarray]:
    """Return the times in state at which a quantity may jump, in a stay entered at ``entry``.

    Each array broadcasts with the scope's, since a step in age falls at a different time for each
    patient. They are in no order, and clipped to [0, upto]; ``upto`` must be finite.
    """
    start = scope.at(time=np.asarray(entry, dtype=float), time_in_state=np.array(0.0))
    later = scope.at(time=np.asarray(entry) + 1.0, time_in_state=np.array(1.0))
    found = []
    for line, levels in _crossings(node, set()):
        origin = start(line)
        with np.errstate(invalid="ignore"):  # A limit of infinity is never crossed.
            slope = np.nan_to_num(np.round(later(line) - origin, 12), posinf=0.0, neginf=0.0)
        if levels is None:
            count = int(np.ceil(np.max(np.abs(slope), initial=0.0) * upto)) + 1
            targets = [np.floor(origin) + (slope > 0) + np.sign(slope) * k for k in range(count)]
        else:
            targets = list(levels)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = [np.nan_to_num((target - origin) / slope, nan=0.0) for target in targets]
        found += [np.clip(t, 0.0, upto) for t in times if np.any((t > 0) & (t < upto))]
    return found


def if_chosen(choice: Choice, position: int, amount: Quantity = ONE) -> Quantity:
    """Return an amount where a choice falls on one option, and 0 elsewhere."""
    options = [amount if k == position else ZERO for k in range(len(choice.options))]
    return ChosenQuantity(choice.index, options, choice.labels)
