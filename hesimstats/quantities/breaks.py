"""The times at which a quantity jumps or bends.

``hs.steps(age + hs.time, {0: 1, 65: 2, 75: 3})`` jumps where the line ``age + time`` crosses the
levels 65 and 75. Each such pair of a line and its levels is a crossing.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from hesimstats.quantities.algebra import ONE, ZERO, is_operation, is_zero
from hesimstats.quantities.functions import Applied
from hesimstats.quantities.lookups import ChosenQuantity, StepIndex, where
from hesimstats.quantities.node import Node, is_same, walk
from hesimstats.quantities.primitives import INFINITY, Check, at, next_among
from hesimstats.quantities.quantity import (
    COMPARISONS,
    Constant,
    Quantity,
    Sum,
    fmax,
    maximum,
    minimum,
)
from hesimstats.quantities.scope import CLOCKS, Scope
from hesimstats.quantities.variables import Variable

# Steps that never end, as in floor(time), are followed for this many years.
_FOLLOWED = 1e4


def is_linear(quantity: Any) -> bool:
    """Return whether a quantity is a straight line in the clocks."""
    if CLOCKS.isdisjoint(quantity._needs) or isinstance(quantity, Variable):
        return True
    if isinstance(quantity, Sum) or is_operation(quantity, np.subtract, np.negative):
        return all(map(is_linear, quantity.operands))
    if is_operation(quantity, np.multiply, np.divide):
        left, right = quantity.operands
        if CLOCKS.isdisjoint(right._needs):
            return is_linear(left)
        return quantity.ufunc is np.multiply and CLOCKS.isdisjoint(left._needs) and is_linear(right)
    return False


# A line in the clocks, and the levels at which it makes something jump (None: whole numbers).
Crossing = tuple[Quantity, np.ndarray | None]


def _lines(quantity: Any) -> list[Quantity]:
    """Return the lines that a quantity follows in turn, as a capped age does; none if it curves."""
    if is_linear(quantity):
        return [quantity]
    if is_operation(quantity, np.minimum, np.maximum):
        left, right = map(_lines, quantity.operands)
        return left + right if left and right else []
    return []


def _wraps(quantity: Any) -> list[Crossing]:
    """Return where a remainder, such as the time into a course of treatment, starts again."""
    if not is_operation(quantity, np.remainder):
        return []
    line, period = quantity.operands
    return [(line / period, None)] if is_linear(line / period) else []


def _meetings(quantity: Any, level: Quantity) -> list[Crossing]:
    """Return where a quantity may pass another."""
    if (wraps := _wraps(quantity)) and CLOCKS.isdisjoint(level._needs):
        line, period = quantity.operands
        return [*wraps, ((line - level) / period, None)]
    return [(line - other, np.zeros(1)) for line in _lines(quantity) for other in _lines(level)]


def _steps_of(node: Any) -> list[Crossing]:
    """Return the crossings between which a node is constant; none if it is no such step."""
    if isinstance(node, StepIndex):
        if _wraps(node.operand):
            return [pair for k in node.starts[1:] for pair in _meetings(node.operand, Constant(k))]
        return [(line, node.starts[1:]) for line in _lines(node.operand)]
    if is_operation(node, *COMPARISONS):
        return _meetings(*node.operands) or _meetings(*node.operands[::-1])
    if is_operation(node, np.sign):
        return _meetings(node.operands[0], ZERO)
    if is_operation(node, np.floor, np.ceil, np.trunc):
        return [(line, None) for line in _lines(node.operands[0])]
    if is_operation(node, np.rint):
        return [(line + 0.5, None) for line in _lines(node.operands[0])]
    if is_operation(node, np.floor_divide) and CLOCKS.isdisjoint(node.operands[1]._needs):
        return [(line / node.operands[1], None) for line in _lines(node.operands[0])]
    return []


def _kinks(node: Any) -> list[Crossing]:
    """Return where a ramp such as ``np.maximum(1 - time / w, 0)`` bends."""
    if is_operation(node, np.minimum, np.maximum, np.fmin, np.fmax):
        return _meetings(*node.operands)
    return _meetings(node.operands[0], ZERO) if is_operation(node, np.absolute, np.fabs) else []


def is_stepwise(node: Node) -> bool:
    """Return whether a quantity is constant between the times that `jumps` gives."""
    if CLOCKS.isdisjoint(node._needs) or _steps_of(node):
        return True
    return not isinstance(node, Variable) and all(map(is_stepwise, node._children))


def is_instant(node: Any) -> bool:
    """Return whether a comparison singles out instants, as ``time == 1`` or ``time % 2 == 0``."""
    if not is_operation(node, np.equal, np.not_equal):
        return False
    moving = [side for side in node.operands if not CLOCKS.isdisjoint(side._needs)]
    return len(moving) == 1 and (is_linear(moving[0]) or bool(_wraps(moving[0])))


def _crossings(node: Node, seen: set[int]) -> Iterator[Crossing]:
    if CLOCKS.isdisjoint(node._needs) or id(node) in seen:
        return
    seen.add(id(node))
    found = _steps_of(node) or _wraps(node)
    yield from found
    if not found:
        yield from _kinks(node)
        for child in node._children:
            yield from _crossings(child, seen)


def jumps(
    node: Node, scope: Scope, entry: Any, upto: float, but: frozenset[str] = frozenset()
) -> list[np.ndarray]:
    """Return the times in state at which a quantity may jump or bend, given the time of entry.

    Each array broadcasts with the scope's, since a step in age falls at a different time for each
    patient. They are in no order, and clipped to [0, upto]; ``upto`` must be finite. A step that
    depends on any of the keys in ``but`` is left out.
    """
    start = scope.at(time=np.asarray(entry, dtype=float), time_in_state=np.array(0.0))
    later = scope.at(time=np.asarray(entry) + 1.0, time_in_state=np.array(1.0))
    found = []
    for line, levels in _crossings(node, set()):
        if not but.isdisjoint(line._needs):
            continue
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


def crossings(node: Node) -> list[Crossing]:
    """Return every crossing in a quantity, once: men's and women's age bands are often alike."""
    found: list[Crossing] = []
    for crossing in _crossings(node, set()):
        if not any(crossing[0] is line and is_same(crossing[1], levels) for line, levels in found):
            found.append(crossing)
    return found


def held_in_the_end(quantity: Quantity, clocks: dict[str, Quantity]) -> dict[str, Quantity]:
    """Return the clocks' readings for a quantity, stopped where endless steps are left."""
    if all(levels is not None for _, levels in crossings(quantity)):
        return clocks
    return {key: minimum(reading, _FOLLOWED) for key, reading in clocks.items()}


def slope_of(line: Any) -> Quantity:
    """Return what a straight line in the clocks gains in a year of a stay."""
    if CLOCKS.isdisjoint(line._needs):
        return ZERO
    if isinstance(line, Variable):
        return ONE
    if is_operation(line, np.multiply, np.divide):
        left, right = line.operands
        if CLOCKS.isdisjoint(right._needs):
            return line.ufunc(slope_of(left), right)
        return left * slope_of(right)
    slopes = [slope_of(operand) for operand in line.operands]
    if isinstance(line, Sum):
        slopes = [slope for slope in slopes if not is_zero(slope)]
        return slopes[0] if len(slopes) == 1 else Sum(tuple(slopes))
    return slopes[0] if slopes[1:] and is_zero(slopes[1]) else line.ufunc(*slopes)


def crossing_times(node: Node, most: float, **origin: Quantity) -> list[Quantity] | None:
    """Return the years from an origin to each crossing, in order and none below 0.

    `origin` gives both clocks' readings. There is no list if it would be longer than `most`.
    """
    every = crossings(node)
    found = [(line, levels) for line, levels in every if levels is not None]
    if len(found) < len(every) or sum(len(levels) for _, levels in found) > most:
        return None
    ordered: list[Quantity] = []
    for line, levels in found:
        for level in levels:
            rising = fmax((level - at(line, **origin)) / slope_of(line), 0.0)
            # One line that rises meets its levels in order. Otherwise they are sorted by formulas.
            for k in range(len(ordered) if found[1:] or slope_of(line) is not ONE else 0):
                ordered[k], rising = minimum(ordered[k], rising), maximum(ordered[k], rising)
            ordered.append(rising)
    return ordered


def next_crossing(node: Node, years: Quantity, **origin: Quantity) -> Quantity:
    """Return the years from an origin to the first crossing after some years, or infinity."""
    following = []
    for line, levels in crossings(node):
        start, slope = at(line, **origin), slope_of(line)
        now = start + slope * years
        if levels is None:
            up, down = np.floor(now) + 1, np.ceil(now) - 1
        elif len(levels) == 1:
            up = down = Constant(float(levels[0]))
        else:
            up, down = next_among(levels, now), -next_among(-levels[::-1], -now)
        level = up if slope is ONE or up is down else where(slope > 0, up, down)
        then = fmax((level - start) / slope, -np.inf)
        is_due = then >= years if levels is None or len(levels) > 1 else then > years
        if levels is None:
            is_due = is_due & (years < _FOLLOWED)
        following.append(where(is_due, then, np.inf))
    return reduce(np.minimum, following) if following else INFINITY


_ARITHMETIC = (
    np.subtract,
    np.negative,
    np.multiply,
    np.divide,
    np.square,
    np.sqrt,
    np.log,
    np.log1p,
)


def is_gentle(node: Any) -> bool:
    """Return whether a quantity cannot hide a pulse, as a bell curve or `hs.apply` can."""
    if is_stepwise(node) or isinstance(node, Variable):
        return True
    if is_operation(node, np.exp, np.expm1):
        return is_linear(node.operands[0])
    if is_operation(node, np.power):
        return is_linear(node.operands[1]) and is_gentle(node.operands[0])
    is_plain = isinstance(node, Sum | ChosenQuantity | Check) or is_operation(node, *_ARITHMETIC)
    return (is_plain or bool(_kinks(node))) and all(map(is_gentle, node._children))


def hides_breaks(quantity: Node) -> bool:
    """Return whether a quantity may go in seasons, or jump at times that cannot be worked out."""
    for node in walk(quantity):
        if CLOCKS.isdisjoint(node._needs) or _wraps(node):
            continue
        can_jump = isinstance(node, StepIndex) or getattr(node, "_jumps_with_time", False)
        is_seasonal = isinstance(node, Applied) or is_operation(node, np.sin, np.cos, np.tan)
        if is_seasonal or (can_jump and not is_stepwise(node)):
            return True
    return False
