"""The formulas of a floor: a hazard, plus what it lacks of its background's.

Say that a hazard is 0.01 t and its background 0.03. It falls short until 3 years, by 0.045 in all.
So the cumulative hazard at 5 is the curve's own 0.125, which is exact, plus that integral.
"""

from dataclasses import replace

import numpy as np

from hesimstats.curves.combining import in_cycle
from hesimstats.curves.hazard import BULKY, ClosedForm, Hazard
from hesimstats.curves.instants import Instant, earliest, either
from hesimstats.curves.per_cycle import CycleSum
from hesimstats.quantities.algebra import ONE, ZERO
from hesimstats.quantities.lookups import where
from hesimstats.quantities.primitives import Label
from hesimstats.quantities.quantity import STEP_TOLERANCE, Quantity, fmax, fmin, maximum, minimum
from hesimstats.quantities.roots import UNDEFINED, first_time_at


class Shortfall(Hazard):
    """What one hazard lacks of a background's. The gauge is that hazard, or a smoothed version."""

    def __init__(self, own: Hazard, background: Hazard, gauge: Hazard, memoryless: bool) -> None:
        self.own, self.background, self.gauge = own, background, gauge
        self._parts, self._memoryless = (background, gauge), memoryless

    @property
    def _has_jumps(self) -> bool:
        return self.background._has_jumps

    def _hazard_at(self, t: Instant) -> Quantity:
        """Return the gap, which counts only where it is above 0."""
        return self.background._hazard_at(t) - minimum(self.gauge._hazard_at(t), 1e30)

    def _jump_at(self, t: Instant) -> Quantity:
        own = minimum(self.own._jump_at(t), 1e30)
        return maximum(self.background._jump_at(t) - own, 0.0)

    def _integral(self, a: Instant, b: Instant, **options: object) -> Quantity:
        def gap(t: Instant) -> Quantity:
            gap = self.background._cumhaz_between(a, t) - self.gauge._cumhaz_between(a, t)
            if not self._opens_with_jump:
                return gap
            opening = self.background._opening(a) - self.gauge._opening(a)
            return gap - where(a.is_before(t), opening, 0.0)

        return super()._integral(a, b, running=gap, **options)

    def crossing(self, t: Instant, until: Instant) -> Instant:
        """Return when the two hazards cross, if they do before a break; or else that break."""
        # A hazard such as t**0.004 crosses too early for the search to tell that time from 0.
        start = maximum(t.on(t.forward), 1e-20)
        span = np.clip(until.on(t.forward) - start, 0.0, start + 1) * (1 - 1e-9)

        def ratio(years: Quantity) -> Quantity:
            now = t.at(start + minimum(years, span), t.forward)
            return self.gauge._hazard_at(now) / self.background._hazard_at(now)

        first, last = ratio(ZERO), ratio(span)
        crosses = (fmin(first, last) < 1 - 1e-8) & (fmax(first, last) > 1 + 1e-8)

        def rising(years: Quantity) -> Quantity:
            now = ratio(years)
            return where(first < 1, now, 1 / now)

        years = first_time_at(rising, ONE, span / 2, span)
        found = where(fmax(crosses, 0.0) > 0, start + fmin(years, np.inf), np.inf)
        return earliest(until, t.at(found, t.forward))


class _Sought(ClosedForm):
    """A hazard whose inverse is searched for, downwards from a time by which it is reached."""

    def __init__(self, inner: Hazard) -> None:
        self._cumhaz_between = inner._cumhaz_between  # type: ignore[method-assign]

    def _guess(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        return upto


def _bounds(hazard: Hazard, a: Instant) -> tuple[Quantity, Quantity]:
    """Return a hazard's least and greatest values in a cycle, with a margin for how it bends.

    They are NaN if it jumps in the cycle, or breaks more than once.
    """
    length, clock = a.stay.cycle, hazard._memoryless
    assert length is not None
    a = replace(a, forward=clock)
    start, middle, end = (hazard._hazard_at(a.later(x * length)) for x in (1e-7, 0.5, 1 - 1e-7))
    first = a.at(hazard._break_after(a.later(STEP_TOLERANCE)).on(clock), clock)
    last = a.later(length + STEP_TOLERANCE).on(clock)
    second = hazard._break_after(first.just_after()).on(clock)
    is_plain = where(first.on(clock) > last, 1.0, (second > last) & (hazard._jump_at(first) == 0))
    if hazard._opens_with_jump:
        is_plain = is_plain & (hazard._opening(a) == 0)
    margin = where(
        is_plain & (hazard._jump_at(a) < np.inf), np.abs(start - 2 * middle + end), UNDEFINED
    )
    low, high = (f(f(start, middle), end) for f in (minimum, maximum))
    return low - margin, high + margin


class Floored(Hazard):
    """The greater of two hazards: at each instant or, with a `cycle`, over each cycle."""

    curve: Hazard
    background: Hazard
    cycle: float | None

    @property
    def _shortfall(self) -> Shortfall:
        raise NotImplementedError

    def _hazard_at(self, t: Instant) -> Quantity:
        own = self.curve._hazard_at(t)
        if self._shortfall.gauge is self.curve:
            return maximum(own, self.background._hazard_at(t))
        return own + maximum(self._shortfall._hazard_at(t), 0.0)

    def _break_after(self, t: Instant) -> Instant:
        following = earliest(self.curve._break_after(t), self._shortfall._break_after(t))
        # An integral would otherwise close in on each crossing by halves, for every path.
        is_sought = t.stay.walked and self._bulk <= BULKY
        return self._shortfall.crossing(t, following) if is_sought else following

    def _jump_at(self, t: Instant) -> Quantity:
        return maximum(self.curve._jump_at(t), self.background._jump_at(t))

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if self.cycle is not None:
            if a.stay.middle is None:
                return CycleSum(self, a, b, self.cycle)
            least = in_cycle(self.background, a, b, "Background: cumulative hazard")
            least = Label(least, "Background: hazard in the cycle")
            floored = maximum(in_cycle(self.curve, a, b), least)
            return Label(floored, "hazard in the cycle, at least the background's")
        own = Label(self.curve._cumhaz_between(a, b), "cumulative hazard before the floor")
        if a.stay.cycle is None:
            return own + Label(self._shortfall._cumhaz_between(a, b), "hazard added by the floor")
        gauge, background = self._shortfall.gauge, self.background._cumhaz_between(a, b)
        # Past the end of a life table, the background is sure to be the greater.
        is_over = background == np.inf
        least, most = (where(is_over, np.inf, x) for x in _bounds(self.background, a))

        def greater(piece: Hazard) -> Quantity:
            # In nearly every cycle, one of the two is the greater throughout.
            low, high = _bounds(piece, a)
            otherwise = where(high <= least, background, UNDEFINED)
            return where(low >= most, piece._cumhaz_between(a, b), otherwise)

        floored = gauge._piecewise(a, b, greater)
        return floored if gauge is self.curve else own + (floored - gauge._cumhaz_between(a, b))

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        is_smooth = self._shortfall.gauge is self.curve
        if is_smooth and a.stay.walked:
            return super()._time_reaching(cumhaz, a, upto)
        if is_smooth and self._bulk > BULKY:
            return self._integrated_to(cumhaz, a, upto)
        alone = self.curve._time_reaching(cumhaz, a, upto)
        last = earliest(alone, upto)
        if is_smooth:
            floored = self._integrated_to(cumhaz, a, upto)
        else:
            floored = _Sought(self)._time_reaching(cumhaz, a, last)
        return either(self._shortfall._cumhaz_between(a, last) > 0, floored, alone)

    def _integrated_to(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        # The hazard's own integral comes close, and a step of Newton's method then makes the time
        # agree with the cumulative hazard to rounding.
        near = super()._time_reaching(cumhaz, a, upto)
        last = earliest(near, upto)
        step = (cumhaz - self._cumhaz_between(a, last)) / self._hazard_at(last)
        step = where(np.abs(fmax(fmin(step, 1.0), -1.0)) < 1e-5, step, 0.0)
        return near.at(near.on(near.forward) + step, near.forward)
