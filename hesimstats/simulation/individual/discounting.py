"""Discounting as formulas."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hesimstats.quantities.algebra import ONE, ZERO, is_zero
from hesimstats.quantities.lookups import where
from hesimstats.quantities.quantity import Constant, Quantity, Sum, maximum
from hesimstats.quantities.roots import UNDEFINED
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.spec.discount import Discount
from hesimstats.simulation.spec.specification import Specification

# It stands in for 0. As a power of two, it cancels without rounding.
_SMALLEST_FORCE = 2.0**-300
# Under a force below this, a polynomial's closed form would lose its digits for most stays.
_LEAST_DIVISOR = 1e-3


class _Force(Quantity):
    """The force of discount in one of its steps, where that is uncertain."""

    def __init__(self, discount: Discount, kind: str | None, step: int) -> None:
        self.discount, self.kind, self.step = discount, kind, step

    @cached_property
    def _needs(self) -> frozenset[str]:
        return frozenset({"draw"})

    def _evaluate(self, scope: Scope) -> NDArray[np.float64]:
        return np.asarray(self.discount._pieces(scope, self.kind)[1][self.step])


class Schedule:
    """A force of discount that steps at `starts`, for costs, effects or, with None, neither."""

    def __init__(self, spec: Specification, kind: str | None) -> None:
        discount = spec.discount
        self.starts, at_base = discount._pieces(spec.at_base(Scope()), kind)
        self.lengths = np.diff(self.starts, append=np.inf)
        self.greatest = max(float(np.max(force)) for force in at_base)
        rate = {None: ZERO, "costs": discount.rate, "effects": discount.effects}[kind]
        self.forces: list[Quantity] = [
            _Force(discount, kind, k) if "draw" in rate._needs else Constant(float(force))
            for k, force in enumerate(at_base)
        ]
        self.is_flat = all(map(is_zero, self.forces))

    def _years(self, t: Quantity) -> list[Quantity]:
        """Return the years for which each force has applied by time t."""
        if len(self.starts) == 1:
            return [t]
        return [np.clip(t - a, 0.0, n) for a, n in zip(self.starts, self.lengths, strict=True)]

    def factor(self, t: Quantity) -> Quantity:
        """Return the discount factor."""
        if self.is_flat:
            return ONE
        return np.exp(Sum(tuple(-x * n for x, n in zip(self.forces, self._years(t), strict=True))))

    def annuity(self, t: Quantity) -> Quantity:
        """Return the discounted years from time 0 to t."""
        if self.is_flat or is_zero(t):
            return t
        parts, factor = [], ONE
        for force, years, length in zip(self.forces, self._years(t), self.lengths, strict=True):
            force = maximum(force, _SMALLEST_FORCE)
            parts.append(np.expm1(-force * years) * (-factor / force))
            factor = factor * np.exp(-force * length)
        return Sum(tuple(parts))

    def of_polynomial(
        self, terms: list[Quantity], start: Quantity, years: Quantity
    ) -> Quantity | None:
        """Return the discounted integral of a polynomial in the years since a start.

        There is none unless the force is one plain number. It is NaN where digits would be lost.
        """
        if self.is_flat:
            return Sum(tuple(x * years**k * (1 / k) for k, x in enumerate(terms, start=1)))
        force, degree = self.greatest, len(terms) - 1
        if self.forces[1:] or self.forces[0]._needs or force < _LEAST_DIVISOR:
            return None
        lost = np.expm1(-force * years)
        moments = [lost * (-1 / force)]
        for k in range(1, degree + 1):  # By parts.
            moments.append((k * moments[-1] - years**k * (1 + lost)) * (1 / force))
        total = Sum(tuple(term * moment for term, moment in zip(terms, moments, strict=True)))
        growth = [np.abs(x) * (math.factorial(k) / force**k) for k, x in enumerate(terms) if k]
        rounding = 1e-16 * Sum(tuple(growth)) * moments[0]
        return where(rounding > 1e-10 * np.abs(total), UNDEFINED, total) * self.factor(start)


def schedules(spec: Specification) -> dict[str | None, Schedule]:
    """Return the schedules of costs, of effects and of the rest; equal ones are one object."""
    found = {kind: Schedule(spec, kind) for kind in (None, "costs")}
    is_shared = spec.discount.effects is spec.discount.rate
    return found | {"effects": found["costs"] if is_shared else Schedule(spec, "effects")}
