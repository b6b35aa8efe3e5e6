"""What every curve is: a hazard accumulated over a stay."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hesimstats.errors import InputError, check_choice
from hesimstats.quantities.node import Node
from hesimstats.quantities.scope import Scope

_YEARS_PER = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}


def years_per(time_unit: str) -> float:
    """Return the length of a unit of time, in years."""
    check_choice("time_unit", time_unit, _YEARS_PER)
    return _YEARS_PER[time_unit]


class CurveLike:
    """Anything that stands where a curve does: a curve, a survival fit or a Kaplan-Meier."""

    def _as_curve(self) -> "Curve":
        raise NotImplementedError


class Curve(Node, CurveLike):
    """A distribution of the time to an event.

    The one primitive is H(u | entry): the hazard accumulated over ``u`` years in a state entered
    at model time ``entry``. Both are arrays that broadcast with the scope's, and a curve sets the
    scope's ``time``, ``time_in_state`` and ``entry_time`` itself where it needs them.
    """

    clock: str | None = None

    def _as_curve(self) -> "Curve":
        return self

    @property
    def _memoryless(self) -> bool:
        """Whether the hazard is a function of model time alone, whatever the time of entry."""
        raise NotImplementedError

    @property
    def _lacks_clock(self) -> bool:
        """Whether the clock would matter after time 0, and has not been stated."""
        raise NotImplementedError

    def _cumhaz(self, scope: Scope, u: Any, entry: Any) -> np.ndarray:
        """Return H(u | entry)."""
        raise NotImplementedError

    def _hazard(self, scope: Scope, u: Any, entry: Any) -> np.ndarray:
        """Return the derivative of H(u | entry) in u."""
        raise NotImplementedError

    def _inverse(self, scope: Scope, cumhaz: Any, entry: Any, upto: Any = np.inf) -> np.ndarray:
        """Return the first u at which H(u | entry) reaches ``cumhaz``.

        It is infinite if there is none, and may be anything above ``upto`` if it lies beyond that.
        """
        raise NotImplementedError

    def _breaks(self, scope: Scope, entry: Any, upto: float) -> Sequence[np.ndarray]:
        """Return the times in state, up to ``upto``, at which H or its slope jumps."""
        return []


def as_curve(value: Any, what: str = "A curve") -> Curve:
    """Return a curve, or a fit that stands for one, as a curve."""
    if not isinstance(value, CurveLike):
        raise InputError(
            f"{what} must be a curve or a survival fit, not {value!r}. For a constant rate, write "
            "hs.curve('exponential', rate=...)."
        )
    return value._as_curve()
