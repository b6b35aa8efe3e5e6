"""How modifiers put hazards together: scaled, chosen, in stages or at another pace."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from hesimstats.curves.hazard import FEW_EDGES, Cumulative, Formula, Hazard
from hesimstats.curves.instants import Instant, Stay, earliest, either, latest, never, one_of
from hesimstats.quantities.algebra import ZERO, is_zero
from hesimstats.quantities.breaks import (
    crossing_times,
    held_in_the_end,
    hides_breaks,
    is_stepwise,
    next_crossing,
)
from hesimstats.quantities.lookups import ChosenQuantity, where
from hesimstats.quantities.node import rewrite
from hesimstats.quantities.primitives import INFINITY, Label, Loop, SinceZero, at, over, times
from hesimstats.quantities.quantity import Quantity, fmax, minimum
from hesimstats.quantities.roots import UNDEFINED
from hesimstats.quantities.scope import CLOCKS

# The hazard that goes with a quantity's value at some moment.
Build = Callable[[Quantity], Hazard]


class Steady(Hazard):
    """A constant hazard."""

    def __init__(self, rate: Quantity) -> None:
        self.rate = rate

    def _hazard_at(self, t: Instant) -> Quantity:
        return self.rate

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if a.stay.cycle is not None:
            return self.rate * a.stay.cycle
        return times(self.rate, b.on(a.forward) - a.on(a.forward))

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        return a.at(a.on(a.forward) + over(cumhaz, self.rate), a.forward)


class Pace(Steady):
    """How fast a clock runs. Its time must keep its digits near 0, where its log is taken."""

    _integrand = "amount"


class Scaled(Hazard):
    """A hazard times a ratio that is constant. A ratio of 0 means never, even of a sure event."""

    def __init__(self, inner: Hazard, ratio: Quantity) -> None:
        self.inner, self.ratio, self._parts = inner, ratio, (inner,)

    def _halves(self, stay: Stay) -> tuple[Hazard, Instant, Hazard] | None:
        if (halves := self.inner._halves(stay)) is None:
            return None
        return Scaled(halves[0], self.ratio), halves[1], Scaled(halves[2], self.ratio)

    def _piecewise(self, a: Instant, b: Instant, formula: Formula) -> Quantity:
        return self.inner._piecewise(a, b, lambda piece: formula(Scaled(piece, self.ratio)))

    def _hazard_at(self, t: Instant) -> Quantity:
        return times(self.ratio, self.inner._hazard_at(t))

    def _jump_at(self, t: Instant) -> Quantity:
        return times(self.ratio, self.inner._jump_at(t))

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        cumhaz = times(self.ratio, self.inner._cumhaz_between(a, b))
        # A Kaplan-Meier curve that has no effect need not be known that far.
        return where(self.ratio == 0, 0.0, cumhaz) if self._has_jumps else cumhaz

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        reached = self.inner._time_reaching(over(cumhaz, self.ratio), a, upto)
        return either((self.ratio == 0) & (cumhaz > 0), never(reached), reached)


class Selected(Hazard):
    """The hazard that a look-up's index picks."""

    def __init__(self, index: Quantity, options: Sequence[Hazard]) -> None:
        self.index, self._parts = index, tuple(options)

    def _picked(self, formula: Formula) -> Quantity:
        return ChosenQuantity(self.index, [*map(formula, self._parts)], [""] * len(self._parts))

    def _piecewise(self, a: Instant, b: Instant, formula: Formula) -> Quantity:
        return self._picked(lambda option: option._piecewise(a, b, formula))

    def _hazard_at(self, t: Instant) -> Quantity:
        return self._picked(lambda option: option._hazard_at(t))

    def _jump_at(self, t: Instant) -> Quantity:
        return self._picked(lambda option: option._jump_at(t))

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if a.stay.middle is not None:
            return self._picked(lambda option: in_cycle(option, a, b))
        return self._picked(lambda option: option._cumhaz_between(a, b))

    def _break_after(self, t: Instant) -> Instant:
        return one_of(self.index, [option._break_after(t) for option in self._parts])

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        return one_of(self.index, [each._time_reaching(cumhaz, a, upto) for each in self._parts])


class Joined(Hazard):
    """One hazard up to an instant, and another from then. Survival does not jump."""

    def __init__(self, first: Hazard, cut: Instant, later: Hazard) -> None:
        self.first, self.cut, self.later, self._parts = first, cut, later, (first, later)

    def _halves(self, stay: Stay) -> tuple[Hazard, Instant, Hazard]:
        return self.first, self.cut, self.later

    def _hazard_at(self, t: Instant) -> Quantity:
        return where(t.is_before(self.cut), self.first._hazard_at(t), self.later._hazard_at(t))

    def _jump_at(self, t: Instant) -> Quantity:
        now, cut = t.on(self.cut.forward), self.cut.on(self.cut.forward)
        first, later = self.first._jump_at(t), self.later._jump_at(t)
        # What happens at the cut itself belongs to the first, unless the later is already sure.
        if self.later._has_jumps:
            first = where(now + 1e-9 <= cut, first, _unless_sure(later, first))
        return where(cut < now - 1e-9, later, first)

    def _break_after(self, t: Instant) -> Instant:
        first = earliest(self.cut, self.first._break_after(t))
        return either(t.is_before(self.cut), first, self.later._break_after(t))

    def _until_cut(self, a: Instant, b: Instant) -> Quantity:
        cumhaz = self.first._cumhaz_between(a, latest(earliest(b, self.cut), a))
        return where(a.is_before(self.cut), cumhaz, 0.0)

    def _on_one_side(self, a: Instant, b: Instant, formula: Formula) -> Quantity:
        """Return a formula of the hazard that holds through a cycle; NaN if the cut is inside."""
        clock, cut = self.cut.forward, self.cut.on(self.cut.forward)
        later = where(a.on(clock) >= cut, formula(self.later), UNDEFINED)
        return where(b.on(clock) <= cut, formula(self.first), later)

    def _piecewise(self, a: Instant, b: Instant, formula: Formula) -> Quantity:
        if not self.cut.forward:  # Both sides would then be worked out in every cycle.
            return formula(self)
        return self._on_one_side(a, b, lambda side: side._piecewise(a, b, formula))

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        clock, cut = self.cut.forward, self.cut.on(self.cut.forward)
        if a.stay.cycle is not None:
            return self._on_one_side(a, b, lambda side: side._cumhaz_between(a, b))
        later = self.later._cumhaz_between(latest(a, self.cut), b)
        return self._until_cut(a, b) + where(b.on(clock) > cut, later, 0.0)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        by_cut, resumed = self._until_cut(a, upto), latest(a, self.cut)
        first = earliest(self.first._time_reaching(cumhaz, a, earliest(upto, resumed)), resumed)
        later = self.later._time_reaching(cumhaz - by_cut, resumed, upto)
        is_due = ~upto.is_before(self.cut) & (self.cut.on(self.cut.forward) < np.inf)
        return either(cumhaz <= by_cut, first, either(is_due, later, never(later)))


def _unless_sure(coming: Quantity, jump: Quantity) -> Quantity:
    """Return a jump, or infinity if the hazard that starts to count now has an infinite one.

    An integral looks for jumps only at breaks, so it would put the event off until the next.
    """
    return where(fmax(coming, 0.0) == np.inf, np.inf, jump)


def on_each_half(stay: Stay, modify: Callable[..., Hazard], *hazards: Hazard) -> Hazard:
    """Return some hazards changed instant by instant, with each half of a splice taken apart.

    A Kaplan-Meier curve has hundreds of drops, and its tail has each patient's covariates. Apart,
    patients share the sum of the one and the integral of the other.
    """
    is_worth_it = stay.walked and hazards[0]._has_jumps
    halves = [hazard._halves(stay) if is_worth_it else None for hazard in hazards]
    if halves[0] is None:
        return modify(*hazards)
    cut, firsts, laters = halves[0][1], [], []
    for hazard, found in zip(hazards, halves, strict=True):
        if found is None or not found[1].is_written_as(cut):
            found = hazard, cut, hazard
        firsts.append(found[0])
        laters.append(found[2])
    return Joined(modify(*firsts), cut, modify(*laters))


class Blended(Hazard):
    """A hazard that moves in a straight line to another's, between two model times."""

    _edges = FEW_EDGES

    def __init__(
        self, own: Hazard, other: Hazard, start: Quantity, end: Quantity, memoryless: bool
    ) -> None:
        self._parts, self.start, self.end, self._memoryless = (own, other), start, end, memoryless

    def _mix(self, t: Instant, own: Quantity, other: Quantity) -> Quantity:
        lost = np.clip((t.time - self.start) * (1 / (self.end - self.start)), 0.0, 1.0)
        lost = Label(lost, "share of the effect lost")
        return times(1 - lost, own) + times(lost, other)

    def _hazard_at(self, t: Instant) -> Quantity:
        return self._mix(t, *(part._hazard_at(t) for part in self._parts))

    def _jump_at(self, t: Instant) -> Quantity:
        own, other = (part._jump_at(t) for part in self._parts)
        return _unless_sure(other, self._mix(t, own, other))

    def _break_after(self, t: Instant) -> Instant:
        end = t.at(where(t.time < self.end, self.end, np.inf), True)
        return earliest(super()._break_after(t), end)


class Varying(Hazard):
    """A hazard that follows a quantity of the clocks."""

    def __init__(self, quantity: Quantity, build: Build, memoryless: bool) -> None:
        self.quantity, self.build, self._memoryless = quantity, build, memoryless
        self._parts = (build(quantity),)
        self.forward = "time_in_state" not in quantity._needs
        self._integrand = self._parts[0]._integrand

    def _then(self, t: Instant) -> Hazard:
        return self.build(at(self.quantity, **held_in_the_end(self.quantity, t.clocks)))

    def _change_after(self, t: Instant) -> Instant:
        clocks = t.origin(self.forward).clocks
        change = next_crossing(self.quantity, t.elapsed(self.forward), **clocks)
        if hides_breaks(self.quantity):  # Then an integral looks for them in each quarter.
            now = t.elapsed(self.forward)
            change = minimum(change, where(now < 128, (np.floor(4 * now) + 1) / 4, np.inf))
        if t.may_be_early and not self.forward:
            change = where(t.time_in_state < 0, 0.0, change)
        return t.at(change, self.forward)

    def _hazard_at(self, t: Instant) -> Quantity:
        return self._then(t)._hazard_at(t)

    def _jump_at(self, t: Instant) -> Quantity:
        return self._then(t)._jump_at(t)

    def _break_after(self, t: Instant) -> Instant:
        return earliest(self._then(t)._break_after(t), self._change_after(t))


class Stepping(Varying):
    """The same, where the quantity is constant between its steps: a loop takes them in turn."""

    def _step(self, a: Instant, reading: Quantity) -> tuple[Hazard, Instant, Instant]:
        """Return the hazard of the step that starts at a reading, and its two ends."""
        start = a.at(reading, a.forward)
        end = latest(start.just_after(), self._change_after(start.just_after()))
        inside = a.at(_inside(reading, end.on(a.forward)), a.forward)
        return self._then(inside), start, end

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        def step(total: Quantity, reading: Quantity) -> list[Quantity]:
            hazard, start, end = self._step(a, reading)
            total = total + hazard._cumhaz_between(start, earliest(end, b))
            return [total, end.on(a.forward), end.is_before(b)]

        return Loop([ZERO, a.on(a.forward)], step)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        def step(reading: Quantity, left: Quantity) -> list[Quantity]:
            hazard, start, end = self._step(a, reading)
            last = earliest(end, upto)
            added = hazard._cumhaz_between(start, last)
            reached = earliest(hazard._time_reaching(left, start, last), end).on(a.forward)
            goes_on = (left > added) & end.is_before(upto)
            following = where(left > added, where(goes_on, end.on(a.forward), np.inf), reached)
            return [following, left - added, goes_on]

        return a.at(Loop([a.on(a.forward), cumhaz], step), a.forward)


def _inside(start: Quantity, end: Quantity) -> Quantity:
    """Return a time between two others, of which the later may be infinite."""
    return minimum(0.5 * (start + end), start + 1.0)


def few_steps(stay: Stay, quantity: Quantity) -> tuple[list[Instant], list[Quantity]] | None:
    """Return when a stepwise quantity changes, and its values around those instants, if few."""
    forward = "time_in_state" not in quantity._needs
    origin = stay.start.origin(forward)
    cuts = crossing_times(quantity, stay.most_steps, **origin.clocks)
    if cuts is None:
        return None
    within = [origin.at(_inside(a, b), forward) for a, b in pairwise([ZERO, *cuts, INFINITY])]
    return [stay.instant(cut, forward) for cut in cuts], [at(quantity, **t.clocks) for t in within]


def following(stay: Stay, quantity: Quantity, build: Build, memoryless: bool) -> Hazard:
    """Return the hazard that goes with a quantity, which may be constant, stepped or smooth."""
    if CLOCKS.isdisjoint(quantity._needs):
        return build(quantity)
    since_entry = _changing(stay, quantity, build, memoryless)
    if not quantity._needs >= CLOCKS or is_zero(stay.entry):
        return since_entry
    # A cure or a pace on the model's clock reads the time before entry, when only that clock runs.
    before = rewrite(quantity, lambda x: ZERO if getattr(x, "key", "") == "time_in_state" else None)
    return Joined(following(stay, before, build, memoryless), stay.start, since_entry)


def _changing(stay: Stay, quantity: Quantity, build: Build, memoryless: bool) -> Hazard:
    varying = Varying(quantity, build, memoryless)
    if not is_stepwise(quantity):
        return varying
    # Each step that is written out repeats the formulas inside it, so bulky ones get fewer.
    steps = few_steps(
        replace(stay, most_steps=stay.most_steps * min(3 / varying._bulk, 1)), quantity
    )
    if steps is None:
        return varying if stay.tabled else Stepping(quantity, build, memoryless)
    cuts, levels = steps
    return _in_turn([*map(build, levels)], cuts)


def _in_turn(pieces: Sequence[Hazard], cuts: Sequence[Instant]) -> Hazard:
    """Return hazards joined at some instants. A long list is halved, so as not to nest deeply."""
    if not cuts:
        return pieces[0]
    k = len(cuts) // 2 if len(cuts) > 8 else 0
    first, later = _in_turn(pieces[: k + 1], cuts[:k]), _in_turn(pieces[k + 1 :], cuts[k + 1 :])
    return Joined(first, cuts[k], later)


def scaled(stay: Stay, inner: Hazard, ratio: Quantity, memoryless: bool) -> Hazard:
    """Return a hazard times a ratio, which may vary with time."""

    def modify(hazard: Hazard) -> Hazard:
        return following(stay, ratio, partial(Scaled, hazard), memoryless)

    return modify(inner) if is_stepwise(ratio) else on_each_half(stay, modify, inner)


class Warped(Cumulative):
    """A hazard whose own time passes at another pace: that time is the pace's cumulative hazard."""

    def __init__(self, inner: Hazard, pace: Hazard, forward: bool) -> None:
        self.inner, self.pace, self.forward = inner, pace, forward
        self._parts = (inner,)

    @property
    def _is_forward(self) -> bool:
        return self.forward

    def _warped(self, t: Instant) -> Instant:
        origin = t.origin(self._is_forward)
        end = latest(t, origin) if t.may_be_early and not self._is_forward else t
        return origin.at(self.pace._cumhaz_between(origin, end), self._is_forward)

    def _unwarped(self, own: Instant, upto: Instant) -> Instant:
        origin = own.origin(self._is_forward)
        reached = self.pace._time_reaching(own.on(self._is_forward), origin, upto)
        return either(own.on(self._is_forward) == np.inf, never(reached), reached)

    def _cumhaz_to(self, t: Instant) -> Quantity:
        return self.inner._cumhaz_between(t.origin(self._is_forward), self._warped(t))

    def _hazard_at(self, t: Instant) -> Quantity:
        return self.inner._hazard_at(self._warped(t)) * self.pace._hazard_at(t)

    def _time_of(self, cumhaz: Quantity, origin: Instant, upto: Instant) -> Instant:
        last = self._warped(upto)
        last = either(upto.on(self._is_forward) == np.inf, never(last), last)
        return self._unwarped(self.inner._time_reaching(cumhaz, origin, last), upto)

    def _break_after(self, t: Instant) -> Instant:
        own = self.inner._break_after(self._warped(t).just_after())
        change = self.pace._break_after(t)
        return earliest(change, self._unwarped(own, change))


class Shifted(Hazard):
    """A hazard that is read some years later, on both clocks.

    For one who starts 70 years in, the hazard from time 1 to 3 is the inner one's from 71 to 73.
    """

    def __init__(self, inner: Hazard, years: Quantity, is_reset: bool) -> None:
        self.inner, self.years, self.is_reset, self._parts = inner, years, is_reset, (inner,)

    def _waits(self, t: Instant) -> bool:
        """Return whether an instant may come before the inner hazard's clock has started."""
        return self.is_reset and t.may_be_early

    def _shifted(self, t: Instant) -> Instant:
        t = (latest(t, t.stay.start) if self._waits(t) else t).later(self.years)
        if t.stay.middle is None:
            return t
        return replace(t, stay=replace(t.stay, middle=t.stay.middle + self.years))

    def _hazard_at(self, t: Instant) -> Quantity:
        hazard = self.inner._hazard_at(self._shifted(t))
        return where(t.time_in_state < 0, 0.0, hazard) if self._waits(t) else hazard

    def _jump_at(self, t: Instant) -> Quantity:
        if not self._has_jumps:
            return ZERO
        jump = self.inner._jump_at(self._shifted(t))
        # One who starts at a drop in survival has outlived it.
        has_begun = t.on(t.forward and not self.is_reset) > 0
        return where(has_begun | np.isinf(jump), jump, 0.0)

    def _break_after(self, t: Instant) -> Instant:
        # Just after, since a break that is shifted back and forth may come out a rounding short.
        following = self.inner._break_after(self._shifted(t).just_after()).later(-self.years)
        return either(t.time_in_state < 0, t.stay.start, following) if self._waits(t) else following

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        return self.inner._cumhaz_between(self._shifted(a), self._shifted(b))

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        reached = self.inner._time_reaching(cumhaz, self._shifted(a), self._shifted(upto))
        return latest(reached.later(-self.years), a)


class FromOrigin(Cumulative):
    """A hazard of one clock alone, read from its time 0 so that all spans share one table of it."""

    def __init__(self, inner: Hazard, forward: bool, label: str = "cumulative hazard") -> None:
        self.inner, self._parts, self.forward, self.label = inner, (inner,), forward, label

    @property
    def _is_forward(self) -> bool:
        return self.forward

    def _cumhaz_to(self, t: Instant) -> Quantity:
        start, reading = replace(t.stay, entry=ZERO, middle=None).start, t.on(self._is_forward)
        cumhaz = self.inner._cumhaz_between(start, start.at(reading, False))
        return SinceZero(cumhaz, self.label, reading)

    def _time_of(self, cumhaz: Quantity, origin: Instant, upto: Instant) -> Instant:
        start = replace(origin.stay, entry=ZERO).start
        last = start.at(upto.on(self._is_forward), False)
        return origin.at(self.inner._time_reaching(cumhaz, start, last).time, self._is_forward)


def in_cycle(hazard: Hazard, a: Instant, b: Instant, label: str = "cumulative hazard") -> Quantity:
    """Return a hazard within one cycle: the rise in its cumulative hazard, if on one clock."""
    if hazard._cycle is None and (hazard._memoryless or is_zero(a.stay.entry)):
        hazard = FromOrigin(hazard, True, label)
    return hazard._cumhaz_between(a, b)
