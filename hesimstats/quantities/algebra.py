"""Rearranging quantities, so that an engine evaluates each part on few axes."""

from collections.abc import Collection
from functools import reduce
from itertools import zip_longest
from operator import mul
from typing import Any, TypeVar

import numpy as np

from hesimstats.quantities.lookups import Choice, ChosenQuantity
from hesimstats.quantities.node import Node, rewrite
from hesimstats.quantities.quantity import (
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
# The terms of a higher one may cancel, and lose their digits.
_HIGHEST_POWER = 3


def is_operation(quantity: Node, *ufuncs: Any) -> bool:
    """Return whether a quantity is the result of one of some ufuncs."""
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
    if is_operation(quantity, np.subtract):
        return addends(quantity.operands[0]) + [-term for term in addends(quantity.operands[1])]
    if is_operation(quantity, np.negative):
        return [-term for term in addends(quantity.operands[0])]
    return [quantity]


def separate(quantity: Any, keys: Collection[str] = CLOCKS) -> list[tuple[Quantity, Quantity]]:
    """Return pairs (fixed, varying) whose products sum to a quantity.

    No fixed part needs any of the keys, and a varying part is `ONE` if it needs none. So an
    uncertain utility times an age curve never fills a draws x patients x times array.
    """
    if quantity._needs.isdisjoint(keys):
        return [(quantity, ONE)]
    if isinstance(quantity, Sum) or is_operation(quantity, np.subtract):
        return [pair for term in addends(quantity) for pair in separate(term, keys)]
    if is_operation(quantity, np.negative):
        return [(-fixed, varying) for fixed, varying in separate(quantity.operands[0], keys)]
    if is_operation(quantity, np.divide) and quantity.operands[1]._needs.isdisjoint(keys):
        top, bottom = quantity.operands
        return [(fixed / bottom, varying) for fixed, varying in separate(top, keys)]
    if is_operation(quantity, np.multiply):
        left, right = (separate(operand, keys) for operand in quantity.operands)
        if len(left) * len(right) <= _MOST_PRODUCTS:
            return [(product(a, c), product(b, d)) for a, b in left for c, d in right]
    return [(ONE, quantity)]


def powers_of(quantity: Any, **origin: Quantity) -> list[Quantity]:
    """Return the coefficients of a polynomial in the years since an origin; none if it is not one.

    `origin` gives the clocks' readings then, or else they are 0. With ``time=4``, the square of
    ``age + time`` has the coefficients (age + 4)**2, 2 (age + 4) and 1.
    """
    if CLOCKS.isdisjoint(quantity._needs):
        return [quantity]
    if isinstance(quantity, Variable):
        return [origin.get(quantity.key, ZERO), ONE]
    if is_operation(quantity, np.negative):
        return [-x for x in powers_of(quantity.operands[0], **origin)]
    if isinstance(quantity, Sum) or is_operation(quantity, np.subtract):
        parts = [powers_of(term, **origin) for term in addends(quantity)]
        return [Sum(terms) for terms in zip_longest(*parts, fillvalue=ZERO)] if all(parts) else []
    parts = [powers_of(factor, **origin) for factor in _multiplied(quantity)]
    if not parts or not all(parts) or sum(len(part) - 1 for part in parts) > _HIGHEST_POWER:
        return []
    return reduce(_convolved, parts)


def _multiplied(quantity: Any) -> list[Quantity]:
    """Return the factors of a product, of a whole power or of a division by what is steady."""
    if is_operation(quantity, np.square):
        return [*quantity.operands] * 2
    if not is_operation(quantity, np.multiply, np.divide, np.power):
        return []
    left, right = quantity.operands
    if quantity.ufunc is np.power:
        is_whole = isinstance(right, Constant) and right.value in range(_HIGHEST_POWER + 1)
        return [left] * int(right.value) if is_whole else []
    if quantity.ufunc is np.divide:
        return [left, 1 / right] if CLOCKS.isdisjoint(right._needs) else []
    return [left, right]


def _convolved(a: list[Quantity], b: list[Quantity]) -> list[Quantity]:
    return [
        Sum(tuple(x * b[power - k] for k, x in enumerate(a) if 0 <= power - k < len(b)))
        for power in range(len(a) + len(b) - 1)
    ]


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


def if_chosen(choice: Choice, position: int, amount: Quantity = ONE) -> Quantity:
    """Return an amount where a choice falls on one option, and 0 elsewhere."""
    options = [amount if k == position else ZERO for k in range(len(choice.options))]
    return ChosenQuantity(choice.index, options, choice.labels)
