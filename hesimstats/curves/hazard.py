"""What a curve means: four formulas, from which every engine and the workbook are made.

A hazard has only to say what it is at an instant, and where it breaks. Its cumulative hazard is
then an integral, and its inverse is found by the same integral. A closed form for either is
quicker. The formulas are quantities, so a modifier writes them from those of the curve inside it.
"""

from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import numpy as np

from hesimstats.curves.instants import Instant, Stay, earliest, either, latest, never
from hesimstats.errors import InputError
from hesimstats.quantities.algebra import ZERO, is_zero
from hesimstats.quantities.lookups import where
from hesimstats.quantities.primitives import Check, Integral, Range, gain, next_among
from hesimstats.quantities.quantity import (
    STEP_TOLERANCE,
    Quantity,
    Sum,
    as_quantity,
    fmax,
    fmin,
    minimum,
)
from hesimstats.quantities.roots import UNDEFINED, first_time_at
from hesimstats.quantities.scope import CLOCKS, Scope

# The years at which an integral's panels always end, so that none is far longer than it need be.
FEW_EDGES = 16.0 ** np.arange(1, 126)
EDGES = np.concatenate([2.0 ** np.arange(8), FEW_EDGES[1:]])
# Above this `_bulk`, an inverse takes too long to compile from those of its parts.
BULKY = 12
# The error allowed in a cycle's hazard by a fixed rule. It is that of the rougher of two.
_CYCLE_TOLERANCE = 1e-10


def _written_once(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method that gives the same formula for the same instants.

    Waning reads its curve's hazard three times, so six wanings would otherwise write it 729 times.
    """

    @wraps(method)
    def recalled(hazard: "Hazard", *instants: Instant) -> Any:
        key, written = (method, id(hazard), instants[0].key), instants[-1].written
        if key not in written:  # Holding the others keeps their ids unique.
            written[key] = method(hazard, *instants), hazard, instants[:-1]
        return written[key][0]

    return recalled


class Hazard:
    """A hazard through a stay, as formulas in instants.

    Attributes
    ----------
    _parts : tuple of Hazard
        Those that it is made from. Unless it says otherwise, it breaks where they do, and jumps
        as the first does.
    _memoryless : bool
        Whether it is a function of model time alone, whatever the time of entry.
    _repeats : int
        Roughly how many times its formulas repeat those of its parts.
    _integrand : str
        The kind of its `Integral`.
    """

    _parts: tuple["Hazard", ...] = ()
    _memoryless: bool = False
    _repeats: int = 1
    _integrand = "hazard"
    _edges = EDGES

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("_hazard_at", "_break_after", "_jump_at", "_cumhaz_between", "_cumhaz_to"):
            if name in vars(cls):
                setattr(cls, name, _written_once(vars(cls)[name]))

    @property
    def _has_jumps(self) -> bool:
        """Whether survival may drop at once, as at a fixed time or the end of a life table."""
        return any(part._has_jumps for part in self._parts)

    @property
    def _cycle(self) -> float | None:
        """The length of the cycles on which a floor or a waning in it acts, unless all is exact."""
        return next(filter(None, (part._cycle for part in self._parts)), None)

    @property
    def _opens_with_jump(self) -> bool:
        """Whether survival may drop just after its clock starts, as a normal curve's does."""
        return any(part._opens_with_jump for part in self._parts)

    def _opening(self, a: Instant) -> Quantity:
        """Return that drop's hazard if it follows an instant. No break marks it."""
        if not self._opens_with_jump:
            return ZERO
        return where((a.time_in_state == 0) | (a.time == 0), self._jump_at(a), 0.0)

    @property
    def _bulk(self) -> int:
        """Roughly how many families' formulas its cumulative hazard is written with."""
        return self._repeats * sum(part._bulk for part in self._parts) or 1

    def _halves(self, stay: Stay) -> "tuple[Hazard, Instant, Hazard] | None":
        """Return the two hazards that this one joins, and the instant between them, if it does."""
        return None

    def _piecewise(self, a: Instant, b: Instant, formula: "Formula") -> Quantity:
        """Return a formula of the simplest hazard that is the same as this one through a cycle.

        Once a waning is over, that is the comparator's, which may read one clock and not two.
        """
        return formula(self)

    def _hazard_at(self, t: Instant) -> Quantity:
        """Return the hazard just after an instant. It leaves out any jumps."""
        raise NotImplementedError

    def _break_after(self, t: Instant) -> Instant:
        """Return the first later instant at which the cumulative hazard is not smooth."""
        return reduce(earliest, [part._break_after(t) for part in self._parts] or [never(t)])

    def _jump_at(self, t: Instant) -> Quantity:
        """Return what the cumulative hazard gains at once; infinity from when the event is sure."""
        return self._parts[0]._jump_at(t) if self._has_jumps else ZERO

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        """Return the hazard accumulated from one instant to a later one, which may be infinite."""
        if a.stay.cycle is not None:
            return self._over_a_cycle(a, a.stay.cycle)
        cumhaz = self._integral(a, b)
        if not self._has_jumps:
            return cumhaz
        return where(np.isinf(self._jump_at(a)) & a.is_before(b), np.inf, cumhaz)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        """Return the first instant by which so much has accumulated since ``a``.

        It is `never` if there is none, and may be anything after ``upto`` if it lies beyond that.
        """
        reached = a.at(self._integral(a, upto, target=cumhaz), self._integrates_forward(a))
        return either(np.isinf(self._jump_at(a)), a, reached) if self._has_jumps else reached

    def _integrates_forward(self, a: Instant) -> bool:
        return self._memoryless or a.may_be_early

    def _integral(self, a: Instant, b: Instant, **options: Any) -> Quantity:
        forward = self._integrates_forward(a)

        def of_time(formula: Callable[[Instant], Quantity]) -> Callable[[Quantity], Quantity]:
            return lambda t: formula(a.at(t, forward))

        def breaks(t: Quantity) -> Quantity:
            own = self._break_after(a.at(t, forward)).on(forward)
            # Breaks as close as birthdays leave no panel too long.
            return where(own <= 2 * t + 1, own, minimum(own, next_among(self._edges, t)))

        more: dict[str, Any] = {key: of_time(x) if callable(x) else x for key, x in options.items()}
        return Integral(
            of_time(self._hazard_at),
            a.on(forward),
            b.on(forward),
            breaks=breaks,
            jump=of_time(self._jump_at) if self._has_jumps else None,
            kind=self._integrand,
            **more,
        )

    def _over_a_cycle(self, a: Instant, length: Quantity) -> Quantity:
        """Return the integral by a fixed rule, or NaN if the cycle is too rough for that."""

        def rule(nodes: tuple[float, ...], weights: tuple[float, ...]) -> Quantity:
            hazards = [self._hazard_at(a.later(length * node)) for node in nodes]
            return Sum(tuple(h * (length * w) for h, w in zip(hazards, weights, strict=True)))

        # Simpson's rule checks Gauss's. It looks at the very ends, so no kink can hide there.
        rough = rule((1e-7, 0.5, 1 - 1e-7), (1 / 6, 4 / 6, 1 / 6))
        close = rule((0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5), (5 / 18, 8 / 18, 5 / 18))
        end = a.later(length - STEP_TOLERANCE)
        is_whole = ~self._break_after(a.later(STEP_TOLERANCE)).is_before(end)
        if self._has_jumps:
            is_whole = (
                is_whole & (self._jump_at(a) < np.inf) & (self._jump_at(a.later(length)) == 0)
            )
        if self._opens_with_jump:
            is_whole = is_whole & (self._opening(a) == 0)
        return where(is_whole & (np.abs(close - rough) < _CYCLE_TOLERANCE), close, UNDEFINED)


Formula = Callable[[Hazard], Quantity]


class ClosedForm(Hazard):
    """A hazard with a formula for its cumulative hazard. Its jumps and its inverse follow."""

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        raise NotImplementedError

    def _jump_at(self, t: Instant) -> Quantity:
        if not self._has_jumps:
            return ZERO
        origin = t.origin(t.forward or t.may_be_early)
        before = latest(origin, t.at(t.on(t.forward) - 2 * STEP_TOLERANCE, t.forward))
        size = self._cumhaz_between(before, before.later(3 * STEP_TOLERANCE))
        return where(size > 1e-6, size, 0.0)

    def _guess(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        """Return where the search for the inverse should start."""
        return self._parts[0]._time_reaching(cumhaz, a, upto) if self._parts else a.later(1.0)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        start = a.on(a.forward)
        longest = upto.on(a.forward) - start

        def accumulated(years: Quantity) -> Quantity:
            # Nothing past upto is asked of the curve, which may not be known there.
            end = a.at(start + minimum(years, longest), a.forward)
            return self._cumhaz_between(a, end)

        guess = minimum(self._guess(cumhaz, a, upto).on(a.forward) - start, longest)
        years = first_time_at(accumulated, cumhaz, guess, longest)
        # A rare event is most often out of reach, which one look shows.
        is_near = fmin(longest, np.inf) < 1e3
        is_short = where(is_near, fmin(accumulated(longest), np.inf) < cumhaz * (1 - 1e-9), 0.0)
        years = where(fmax(is_short, 0.0) > 0, np.inf, years)
        return a.at(start + years, a.forward)


class Cumulative(ClosedForm):
    """A hazard that is accumulated from time 0 on one clock: the model's, if `_is_forward`.

    This is the one place where a stay that starts later on that clock is allowed for.
    """

    @property
    def _is_forward(self) -> bool:
        raise NotImplementedError

    def _cumhaz_to(self, t: Instant) -> Quantity:
        """Return the cumulative hazard from the clock's time 0."""
        raise NotImplementedError

    def _time_of(self, cumhaz: Quantity, origin: Instant, upto: Instant) -> Instant:
        """Return the first instant at which `_cumhaz_to` reaches a value."""
        return ClosedForm._time_reaching(self, cumhaz, origin, upto)

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if is_zero(a.on(self._is_forward)):
            return self._cumhaz_to(b)
        cumhaz = gain(self._cumhaz_to(b), self._cumhaz_to(a))
        if not self._has_jumps:
            return cumhaz
        return where(a.on(self._is_forward) < b.on(self._is_forward), cumhaz, 0.0)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        origin = a.origin(self._is_forward)
        if is_zero(a.on(self._is_forward)):
            return self._time_of(cumhaz, origin, upto)
        before = self._cumhaz_to(a)
        reached = self._time_of(cumhaz + before, origin, upto)
        start = a.at(a.on(reached.forward), reached.forward)
        return either(np.isinf(before), start, latest(reached, a))


class Rewritten(Hazard):
    """A hazard that is the same as one made of simpler ones."""

    def _form(self, stay: Stay) -> Hazard:
        """Return that hazard."""
        raise NotImplementedError

    def _halves(self, stay: Stay) -> tuple[Hazard, Instant, Hazard] | None:
        return self._form(stay)._halves(stay)

    def _piecewise(self, a: Instant, b: Instant, formula: Formula) -> Quantity:
        return self._form(a.stay)._piecewise(a, b, formula)

    def _hazard_at(self, t: Instant) -> Quantity:
        return self._form(t.stay)._hazard_at(t)

    def _break_after(self, t: Instant) -> Instant:
        return self._form(t.stay)._break_after(t)

    def _jump_at(self, t: Instant) -> Quantity:
        return self._form(t.stay)._jump_at(t) if self._has_jumps else ZERO

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        return self._form(a.stay)._cumhaz_between(a, b)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        return self._form(a.stay)._time_reaching(cumhaz, a, upto)


def steady(quantity: Quantity, what: str, allowed: Range) -> Quantity:
    """Return an input that has to be constant during a stay, with the check of its range."""
    if clocks := sorted(CLOCKS & quantity._needs):
        raise InputError(
            f"{what} uses hs.{clocks[0]}, but it must be constant during a stay. Use "
            "hs.entry_time for its value on entry, an attribute that an event updates, or "
            "curve.hazard_ratio(...) for an effect that changes with time."
        )
    return checked(quantity, what, allowed)


def checked(quantity: Quantity, what: str, allowed: Range) -> Quantity:
    """Return an input with the check of its range, which for a plain number is made at once."""
    check = Check(quantity, allowed, what)
    if check._needs:
        return check
    Scope()(check)
    return quantity


def steady_input(value: Any, what: str, allowed: Range) -> Quantity:
    """Return a user's input that is constant during a stay, checked now as far as it can be."""
    quantity = as_quantity(value, what)
    steady(quantity, what, allowed)
    return quantity
