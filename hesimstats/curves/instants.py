"""Moments in a stay, which can be read on the model's clock or on the stay's.

In a stay entered at 4, the instant 6 of model time is the instant 2 of time in state. Each part of
a curve reads the clock that it runs on, so no curve has to shift another's time. A reading that
nothing asks for is never compiled, which is why a reset curve does not depend on the entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hesimstats.quantities.algebra import ZERO, is_zero
from hesimstats.quantities.lookups import ChosenQuantity, TruthIndex
from hesimstats.quantities.node import is_same
from hesimstats.quantities.quantity import Quantity, as_quantity, maximum, minimum


@dataclass(frozen=True)
class Stay:
    """When a stay began, and how its curves' formulas will be used.

    Attributes
    ----------
    entry : Quantity
        The model time of entry.
    most_steps : float
        A hazard that changes in up to this many steps is written out, one after another.
    tabled : bool
        Whether a cumulative hazard will be read at many times, so that a table of it pays.
    cycle : Quantity, optional
        Then the only span asked for is a cycle of this length, and a formula may be NaN where it
        cannot be quick. It should keep the two clocks apart, as each is an axis of a large grid.
    walked : bool
        Whether each path has a stay of its own, so that only one time is asked of each curve.
    middle : Quantity, optional
        Then every span asked for lies within the one cycle that has this model time at its middle.
    """

    entry: Quantity = ZERO
    most_steps: float = 3
    tabled: bool = False
    cycle: Quantity | None = None
    walked: bool = False
    middle: Quantity | None = None

    def instant(self, reading: Any, forward: bool) -> "Instant":
        """Return the instant at which the model's clock, or else the stay's, has a reading."""
        reading = as_quantity(reading)
        if is_zero(self.entry):
            return Instant(self, reading, reading, forward)
        if forward:
            return Instant(self, reading, reading - self.entry, forward, may_be_early=True)
        return Instant(self, self.entry + reading, reading, forward)

    @property
    def start(self) -> "Instant":
        """The instant of entry."""
        return Instant(self, self.entry, ZERO, forward=False)


@dataclass(frozen=True, eq=False)
class Instant:
    """A moment, as quantities. The reading that `forward` names is the one that is not rounded.

    One that `may_be_early` may come before the entry, where the stay's clock is below 0.
    """

    stay: Stay
    time: Quantity
    time_in_state: Quantity
    forward: bool
    may_be_early: bool = False

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """What is equal for instants made of the very same quantities."""
        stay = self.stay
        parts = self.time, self.time_in_state, stay.entry, stay.cycle, stay.middle
        return *map(id, parts), self.forward, self.may_be_early, stay.most_steps, stay.tabled

    @cached_property
    def written(self) -> dict[tuple[Any, ...], Any]:
        """The formulas that have been written up to this instant, so that each is written once."""
        return {}

    def on(self, forward: bool) -> Quantity:
        """Return the reading of the model's clock, or else of the stay's."""
        return self.time if forward else self.time_in_state

    def elapsed(self, forward: bool) -> Quantity:
        """Return how long a clock has run, which for the stay's is 0 until the entry."""
        is_held = self.may_be_early and not forward
        return maximum(self.time_in_state, 0.0) if is_held else self.on(forward)

    @property
    def clocks(self) -> dict[str, Quantity]:
        """The values of ``hs.time`` and ``hs.time_in_state``."""
        return {"time": self.time, "time_in_state": self.elapsed(False)}

    def at(self, reading: Any, forward: bool) -> "Instant":
        """Return another instant of the stay, which is no earlier than this one."""
        return replace(self.stay.instant(reading, forward), may_be_early=self.may_be_early)

    def origin(self, forward: bool) -> "Instant":
        """Return the instant at which a clock read 0."""
        stay = replace(self.stay, cycle=None, middle=None)
        return stay.instant(ZERO, True) if forward else stay.start

    def later(self, years: Any) -> "Instant":
        """Return the instant some years on."""
        return replace(self, time=self.time + years, time_in_state=self.time_in_state + years)

    def just_after(self) -> "Instant":
        """Return an instant late enough that a break at this one is behind it, despite rounding."""
        return self._just_after

    @cached_property
    def _just_after(self) -> "Instant":
        t = self.on(self.forward)
        return self.at(t + (1e-11 * maximum(t, minimum(1e6 * t, 1.0)) + 1e-300), self.forward)

    def is_written_as(self, other: "Instant") -> bool:
        """Return whether two instants are the same formula."""
        clock = self.forward
        return clock == other.forward and is_same(self.on(clock), other.on(clock))

    def is_before(self, other: "Instant") -> Quantity:
        """Return whether this comes first, on the other's clock."""
        return self.on(other.forward) < other.on(other.forward)


def _combined(function: np.ufunc, a: Instant, b: Instant, may_be_early: bool) -> Instant:
    time = function(a.time, b.time)
    is_one_clock = a.time is a.time_in_state and b.time is b.time_in_state
    in_state = time if is_one_clock else function(a.time_in_state, b.time_in_state)
    return Instant(a.stay, time, in_state, a.forward, may_be_early)


def earliest(a: Instant, b: Instant) -> Instant:
    """Return the earlier of two instants."""
    return _combined(np.minimum, a, b, a.may_be_early or b.may_be_early)


def latest(a: Instant, b: Instant) -> Instant:
    """Return the later of two instants."""
    return _combined(np.maximum, a, b, a.may_be_early and b.may_be_early)


def one_of(index: Quantity, options: Sequence[Instant]) -> Instant:
    """Return the instant that a look-up's index picks."""
    forward = any(option.forward for option in options)
    readings = [option.on(forward) for option in options]
    chosen = options[0].stay.instant(ChosenQuantity(index, readings, [""] * len(options)), forward)
    return replace(chosen, may_be_early=any(option.may_be_early for option in options))


def either(condition: Quantity, if_true: Instant, if_false: Instant) -> Instant:
    """Return one of two instants, by a condition."""
    return one_of(TruthIndex(condition), [if_true, if_false])


def never(like: Instant) -> Instant:
    """Return the instant that never comes, on another's clock."""
    infinity = as_quantity(np.inf)
    return Instant(like.stay, infinity, infinity, like.forward)
