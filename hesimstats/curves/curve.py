"""Curves: what a user can do with one, and the modifier behind each verb.

A modifier is itself a curve, and a curve's verbs make modifiers, so they share this file.
"""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NoReturn, Self

import numpy as np

from hesimstats.curves import combining, per_cycle
from hesimstats.curves.clocked import Clocked
from hesimstats.curves.comparator import Comparable, Comparator, IsComparator
from hesimstats.curves.floors import Floored, Shortfall
from hesimstats.curves.functions import CompetingRisks, CurveFunction, CycleProbability
from hesimstats.curves.hazard import (
    ClosedForm,
    Cumulative,
    Hazard,
    Rewritten,
    checked,
    steady,
    steady_input,
)
from hesimstats.curves.instants import Instant, Stay, earliest, either, never
from hesimstats.curves.late_entry import first_entry, warn_if_early
from hesimstats.curves.plot import plot_curve
from hesimstats.data.units import years_per as years_per
from hesimstats.errors import InputError, ModelWarning, check_choice, warn
from hesimstats.quantities.algebra import ONE, is_zero
from hesimstats.quantities.breaks import is_stepwise
from hesimstats.quantities.lookups import Choice, TruthIndex, where
from hesimstats.quantities.node import Node, altered, columns_in, rewrite, walk
from hesimstats.quantities.primitives import (
    A_SHARE,
    A_TIME,
    LARGEST,
    NOT_NEGATIVE,
    POSITIVE,
    SMALLEST,
    Label,
    Range,
    over,
    provided,
    times,
)
from hesimstats.quantities.quantity import Constant, Quantity, as_quantity, maximum
from hesimstats.quantities.regression import given
from hesimstats.quantities.scope import CLOCKS
from hesimstats.quantities.switch import switch_of, turned
from hesimstats.quantities.variables import Variable, column

_START = "The time of starting_at"


def checked_clock(clock: str | None) -> str | None:
    """Return a ``clock=`` argument."""
    if clock is not None:
        check_choice("clock", clock, ("reset", "forward"))
    return clock


class CurveLike:
    """Anything that stands where a curve does: a curve, a survival fit or a Kaplan-Meier.

    Modifiers return new curves and apply in the order written. All their times are in years, and
    all their numbers may be quantities.
    """

    def _as_curve(self) -> "Curve":
        raise NotImplementedError

    def _choose(self, index: Quantity, options: Sequence[Any], labels: Sequence[str]) -> Any:
        return choose_curve(index, options, labels)

    def on_clock(self, clock: str) -> "Curve":
        """Return the curve timed from entering the state, ``"reset"``, or time 0, ``"forward"``.

        A background keeps the clock it has stated, and a life table is always on the model's.

        Parameters
        ----------
        clock : {"reset", "forward"}
            ``"reset"`` starts its time afresh on each entry to the state (semi-Markov).
            ``"forward"`` counts from the start of the model (Markov).

        Examples
        --------
        >>> hs.curve("gompertz", shape=0.1, rate=0.01).on_clock("forward").clock
        'forward'
        """
        check_choice("clock", clock, ("reset", "forward"))
        curve = self._as_curve()._on_clock(clock, overrule=True)
        if curve.clock != clock:
            raise InputError(
                f"{self!r} cannot go on the {clock} clock: a life table follows age, so it is "
                "always on the model's. Leave out on_clock."
            )
        return curve

    def given(self, **covariates: Any) -> Any:
        """Return the curve with some covariates fixed, or read from other quantities.

        Parameters
        ----------
        **covariates : float, str or Quantity
            For each column that the curve reads, by name: a number, a level, or a quantity to read
            in its place. Columns that are not named stay as they are.

        Examples
        --------
        >>> by_age = hs.curve("exponential", rate=hs.column("age") / 1000)
        >>> hs.evaluate(by_age.given(age=50).hazard(1))["value"].round(4).tolist()
        [0.05]
        """
        return given(self._as_curve(), covariates)

    def hazard_ratio(self, hr: Any) -> "Curve":
        """Multiply the hazard by ``hr``, which may vary with ``hs.time`` and ``hs.time_in_state``.

        Parameters
        ----------
        hr : float or Quantity
            The hazard ratio, at least 0. Below 1, the event comes later.

        Examples
        --------
        >>> effect = hs.steps(hs.time, {0: 0.5, 2: 1})
        >>> treated = hs.curve("exponential", rate=0.1).hazard_ratio(effect)
        >>> hs.evaluate(treated.cumhaz(3))["value"].round(4).tolist()
        [0.2]
        """
        return HazardRatio(self._as_curve(), hr)

    def time_ratio(self, a: Any) -> "Curve":
        """Stretch time by ``a``, so that survival is S(t / a).

        If ``a`` varies with time, the curve's clock runs at the pace 1 / a.

        Parameters
        ----------
        a : float or Quantity
            The time ratio, or acceleration factor, above 0. Above 1, the event comes later.

        Examples
        --------
        >>> hs.evaluate(hs.after(2).time_ratio(1.5).quantile(0.5))["value"].round(4).tolist()
        [3.0]
        """
        return TimeRatio(self._as_curve(), a)

    def starting_at(self, x: Any) -> "Curve":
        """Start ``x`` years into the curve, so that survival is S(x + t) / S(x).

        This is for a fit on age as the time scale, and for those who reach a landmark. All that is
        written before it is shifted too, so write it before a waning or a life table.

        Parameters
        ----------
        x : float, Quantity or str
            Years, whatever the unit of a fit. Text names a column of the patients.

        Examples
        --------
        >>> by_age = hs.curve(hs.Piecewise([60]), rate=[0.01, 0.2])
        >>> left = by_age.starting_at(hs.column("age")).mean()
        >>> hs.evaluate(left, data={"age": [50, 70]})["value"].round(2).tolist()
        [14.04, 5.0]
        """
        return StartingAt(self._as_curve(), x)

    def splice(self, later: Any, at: Any) -> "Curve":
        """Follow this curve up to the time ``at`` on its clock, and ``later``'s hazard from then.

        Parameters
        ----------
        later : Curve or survival fit
            The tail. It is read at the same times, and does not start afresh at ``at``.
        at : float or Quantity
            The years at which the tail takes over.

        Examples
        --------
        >>> early, late = hs.curve("exponential", rate=0.3), hs.curve("exponential", rate=0.1)
        >>> hs.evaluate(early.splice(late, at=2).cumhaz(3))["value"].round(4).tolist()
        [0.7]
        """
        return Splice(self._as_curve(), later, at)

    def wane(self, to: Any, start: Any, end: Any = None) -> "Curve":
        """Move the hazard in a straight line to another's, between two model times.

        Parameters
        ----------
        to : str or Curve
            A strategy, to take this curve as it is under that strategy; or another curve.
        start, end : float or Quantity
            Years since the start of the model. Without ``end``, the effect stops at ``start``.

        Examples
        --------
        >>> usual = hs.curve("exponential", rate=0.2)
        >>> waned = usual.hazard_ratio(0.5).wane(to=usual, start=2, end=4)
        >>> hs.evaluate(waned.hazard(hs.time), times=[1, 3, 5])["value"].round(4).tolist()
        [0.1, 0.15, 0.2]
        """
        return Wane(self._as_curve(), to, start, start if end is None else end)

    def floor(self, background: Any) -> "Curve":
        """Keep the hazard from falling below that of ``background``, such as a life table's curve.

        Parameters
        ----------
        background : Curve or survival fit
            The least hazard, such as ``table.curve(age=..., sex=...)`` for the general population.

        Examples
        --------
        >>> falling = hs.curve("weibull", shape=0.5, scale=4)
        >>> floored = falling.floor(hs.curve("exponential", rate=0.1))
        >>> hs.evaluate(floored.hazard(hs.time), times=[1, 25])["value"].round(4).tolist()
        [0.25, 0.1]
        """
        return Floor(self._as_curve(), background)

    def plus(self, background: Any) -> "Curve":
        """Add the hazard of ``background``, as when this curve is an excess over a life table.

        A life table takes the place of any that a relative-survival fit was given.

        Parameters
        ----------
        background : Curve or survival fit
            The hazard to add, such as that of death from other causes.

        Examples
        --------
        >>> both = hs.curve("exponential", rate=0.2).plus(hs.curve("exponential", rate=0.05))
        >>> hs.evaluate(both.mean())["value"].round(4).tolist()
        [4.0]
        """
        return Plus(self._as_curve(), background)

    def cure(self, fraction: Any, kind: str = "mixture") -> "Curve":
        """Let a fraction never have the event.

        Survival is ``fraction + (1 - fraction) * S``, or with ``kind="nonmixture"``,
        ``fraction ** (1 - S)``. Follow it with `plus` or `floor` so that the cured die too.

        Parameters
        ----------
        fraction : float or Quantity
            The share who are cured, from 0 to 1. In a non-mixture model it must be above 0.
        kind : {"mixture", "nonmixture"}
            Which of the two formulas applies.

        Examples
        --------
        >>> cured = hs.curve("exponential", rate=1).cure(0.3)
        >>> hs.evaluate(cured.survival(100))["value"].round(4).tolist()
        [0.3]
        """
        return Cure(self._as_curve(), fraction, kind)

    def _function(self, name: str, argument: Any) -> Quantity:
        function = CurveFunction(self._as_curve(), name, argument)
        # A time such as age + hs.time is already on the scale of the fit.
        time = function.argument
        if name in ("mean", "quantile") or (isinstance(time, Variable) and time.key in CLOCKS):
            warn_if_early(first_entry(function.curve), 0.0)
        elif isinstance(time, Constant):
            warn_if_early(first_entry(function.curve), float(time))
        return function

    def survival(self, t: Any) -> Quantity:
        """Return the probability of no event by ``t`` years on the curve's clock.

        Parameters
        ----------
        t : float or Quantity
            Years on the curve's clock. For several, give ``hs.time`` and then `evaluate`.

        Examples
        --------
        >>> curve = hs.curve("weibull", shape=1.5, scale=5)
        >>> hs.evaluate(curve.survival(hs.time), times=[0, 2])["value"].round(4).tolist()
        [1.0, 0.7765]
        """
        return self._function("survival", t)

    def hazard(self, t: Any) -> Quantity:
        """Return the hazard a year at ``t``. It is 0 on the flat steps of a Kaplan-Meier curve.

        Parameters
        ----------
        t : float or Quantity
            Years on the curve's clock. For several, give ``hs.time`` and then `evaluate`.

        Examples
        --------
        >>> monthly = hs.curve("exponential", rate=0.01, time_unit="months")
        >>> hs.evaluate(monthly.hazard(1))["value"].round(4).tolist()
        [0.12]
        """
        return self._function("hazard", t)

    def cumhaz(self, t: Any) -> Quantity:
        """Return the cumulative hazard at ``t``, which is minus the log of survival.

        Parameters
        ----------
        t : float or Quantity
            Years on the curve's clock. For several, give ``hs.time`` and then `evaluate`.

        Examples
        --------
        >>> hs.evaluate(hs.curve("gamma", shape=2, rate=1).cumhaz(800))["value"].round(1).tolist()
        [793.3]
        """
        return self._function("cumhaz", t)

    def quantile(self, p: Any) -> Quantity:
        """Return the years until a share ``p`` have had the event; infinite if that many never do.

        Parameters
        ----------
        p : float or Quantity
            The probability of having had the event, from 0 to 1. The median is at 0.5.

        Examples
        --------
        >>> hs.evaluate(hs.curve("exponential", rate=0.1).quantile(0.1))["value"].round(4).tolist()
        [1.0536]
        """
        return self._function("quantile", p)

    def mean(self, upto: Any = None) -> Quantity:
        """Return the mean years to the event, which may be infinite, or those within ``upto``.

        Parameters
        ----------
        upto : float or Quantity, optional
            The years to which the mean is restricted. By default there is no limit.

        Examples
        --------
        >>> plateau = hs.curve("gompertz", shape=-0.5, rate=0.2)
        >>> hs.evaluate(plateau.mean(upto=62))["value"].round(3).tolist()
        [42.155]
        """
        return self._function("mean", float("inf") if upto is None else upto)

    def cycle_probability(self) -> Quantity:
        """Return the probability of the event in the cycle that starts now, given none so far.

        In `evaluate` a cycle is a year, unless ``data`` has a ``cycle_length``.

        Examples
        --------
        >>> risk = hs.curve("weibull", shape=1.5, scale=5).cycle_probability()
        >>> hs.evaluate(risk, times=[1])["value"].round(6).tolist()
        [0.150867]
        """
        return CycleProbability(CompetingRisks([self._as_curve()]), 0)


class Curve(Clocked, CurveLike):
    """A distribution of the time to an event. `curve` makes one.

    Its modifiers return new curves, and its functions, such as ``survival``, return quantities.

    Attributes
    ----------
    clock : {"reset", "forward", None}
        Whether its time runs from entering the state or from the start of the model.

    Examples
    --------
    >>> treated = hs.curve("weibull", shape=1.5, scale=5).hazard_ratio(0.5)
    >>> hs.evaluate(treated.survival(2))["value"].round(4).tolist()
    [0.8812]
    """

    def _as_curve(self) -> "Curve":
        return self

    def __mul__(self, other: Any) -> NoReturn:
        raise InputError(
            "A curve cannot be multiplied. For a hazard ratio, write curve.hazard_ratio(ratio); "
            "for a relative risk per cycle, curve.cycle_probability() * ratio."
        )

    __rmul__ = __mul__

    def plot(
        self,
        times: Any = None,
        *,
        kind: str = "survival",
        data: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the curve, and return the matplotlib axes.

        Parameters
        ----------
        times : array_like or float, optional
            The years to draw, or the last of them. By default, until few are left.
        kind : {"survival", "hazard", "cumhaz"}
            What to draw.
        data : DataFrame or dict, optional
            The columns that the curve reads. Each row gets a line.
        draws, seed, level : optional
            With ``draws``, the line is their mean and a band holds the central ``level`` of them.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> hs.curve("weibull", shape=1.5, scale=5).plot().get_ylabel()
        'Survival'
        """
        return plot_curve(self, times, kind, data, draws, seed, level, ax)


def as_curve(value: Any, what: str = "A curve") -> Curve:
    """Return a curve, or a fit that stands for one, as a curve."""
    if isinstance(value, CurveLike):
        return value._as_curve()
    plain = isinstance(value, Quantity | Mapping | str | float | int | None)
    raise InputError(
        f"{what} must be a curve or a survival fit, not "
        f"{repr(value) if plain else f'a {type(value).__name__}'}. For a constant rate, write "
        "hs.curve('exponential', rate=...); for a life table, table.curve(age=..., sex=...)."
    )


def _on_clock_of(first: Curve, other: Curve) -> Curve:
    """Return a curve on the clock of another, whichever way that one's switches are turned."""
    for node in walk(first):
        index = switch_of(node)
        clocks = {option.clock for option in node.options} if isinstance(node, Several) else ()
        if index is not None and len(clocks) > 1:
            each = [turned(first, {index._key: k}, index) for k in range(len(index.labels))]
            return ChosenCurve(index, [_on_clock_of(x, other) for x in each], [""] * len(each))
    return other._on_clock(first.clock, overrule=False) if first.clock else other


class Modified(Curve):
    """A change to ``curve``, whose clock it shares. `Hazard` says what a subclass supplies."""

    curve: Curve
    # The method that makes it, which also names any unnamed parameter among its inputs.
    _verb: str

    @property
    def clock(self) -> str | None:  # type: ignore[override]
        """The clock of the curve that is changed."""
        return self.curve.clock

    @property
    def _keeps_time(self) -> bool:
        return False

    def _on_clock(self, clock: str, *, overrule: bool) -> Self:
        fields = self._fields().items()
        return altered(
            self,
            **{
                name: part._on_clock(clock, overrule=overrule and name != "background")
                for name, part in fields
                if isinstance(part, Curve)
            },
        )

    def _sharing_clock(self, other: Any, what: str) -> Curve:
        """Return another curve for the same event, on this one's clock if it states none."""
        return _on_clock_of(self.curve, as_curve(other, what))

    def _places(self) -> Iterator[tuple[tuple[str, ...], Node]]:
        for child in self._children:
            yield (() if child is self.curve else (self._verb,)), child

    def __repr__(self) -> str:
        inputs = (x for name, x in self._fields().items() if name not in ("curve", "cycle"))
        return f"{self.curve!r}.{self._verb}({', '.join(map(repr, inputs))})"


class HazardRatio(Rewritten, Modified):
    """A hazard times a ratio."""

    _verb = "hazard_ratio"

    def __init__(self, curve: Curve, ratio: Any) -> None:
        self.curve, self.ratio = curve, as_quantity(ratio, "The hazard ratio")
        checked(self.ratio, "The hazard ratio", NOT_NEGATIVE)

    @property
    def _repeats(self) -> int:  # type: ignore[override]
        return 1 if CLOCKS.isdisjoint(self.ratio._needs) else 4

    def _form(self, stay: Stay) -> Hazard:
        ratio = checked(self.ratio, "The hazard ratio", NOT_NEGATIVE)
        return combining.scaled(stay, self.curve, ratio, self._memoryless)


class TimeRatio(Rewritten, Modified):
    """A curve whose time passes more slowly by a ratio."""

    _verb = "time_ratio"

    def __init__(self, curve: Curve, ratio: Any) -> None:
        self.curve, self.ratio = curve, as_quantity(ratio, "The time ratio")
        checked(self.ratio, "The time ratio", POSITIVE)

    @property
    def _keeps_time(self) -> bool:
        return not self.curve._is_constant

    def _form(self, stay: Stay) -> Hazard:
        speed = 1 / checked(self.ratio, "The time ratio", POSITIVE)
        if self.curve._is_constant:
            return combining.scaled(stay, self.curve, speed, self._memoryless)
        pace = combining.following(stay, speed, combining.Pace, self._memoryless)
        return combining.Warped(self.curve, pace, self._is_forward)


def checked_start(x: Any) -> Quantity:
    """Return the argument of ``starting_at``."""
    return steady_input(column(x) if isinstance(x, str) else x, _START, NOT_NEGATIVE)


class StartingAt(Rewritten, Modified):
    """A curve for those who have already lasted some years of it."""

    _verb, _first_entry = "starting_at", 0.0

    def __init__(self, curve: Curve, years: Any) -> None:
        self.curve, self.years = curve, checked_start(years)
        if first := first_entry(curve):
            self._check_order(first)

    def _check_order(self, first: float) -> None:
        """Warn if the model's time, or a patient's age, is shifted along with a fit on age."""
        ages = (getattr(node, "age", None) for node in walk(self.curve) if isinstance(node, Curve))
        has_own_age = any(age is not None and not is_zero(age) for age in ages)
        if has_own_age or "time" in self.curve._needs:
            warn(
                f"starting_at follows {'a life table' if has_own_age else 'a change with time'} on "
                f"a fit whose data begin at {first:.4g} years, and shifts that too: a waning would "
                "be long over, and a life table would count the age twice. Write starting_at "
                "first, straight after the fit.",
                ModelWarning,
                "time_origin",
            )

    def _form(self, stay: Stay) -> Hazard:
        if self.curve._is_constant:
            return self.curve
        years = steady(self.years, _START, NOT_NEGATIVE)
        return combining.Shifted(self.curve, years, self.clock == "reset")


class Splice(Rewritten, Modified):
    """One curve up to a time, and another's hazard from then."""

    _verb, _keeps_time = "splice", True

    def __init__(self, curve: Curve, later: Any, at: Any) -> None:
        self.curve = curve
        self.later = self._sharing_clock(later, "The later curve of a splice")
        self.at = steady_input(at, "The time of a splice", A_TIME)

    @property
    def _first_entry(self) -> float:
        """A tail that was fitted from about the time of the splice is not read before its data."""
        tail = first_entry(self.later)
        is_early = isinstance(self.at, Constant) and float(self.at) < tail / 2
        return max(first_entry(self.curve), tail if is_early else 0.0)

    def _form(self, stay: Stay) -> Hazard:
        cut = stay.instant(steady(self.at, "The time of a splice", A_TIME), self._is_forward)
        return combining.Joined(self.curve, cut, self.later)


class Wane(Rewritten, Modified):
    """A hazard that moves to another's between two model times. ``to`` is a curve or a strategy."""

    _verb, _repeats = "wane", 3
    # The index of each look-up that it is inside, outermost first; and the look-up itself, if this
    # is a whole option. In hs.by("strategy", ...), the comparator's curve is another option.
    within: tuple[tuple[Quantity, Curve | None], ...] = ()
    # Whether it is read under a third strategy, so that it wanes even in its comparator's arm.
    is_switched = False

    def __init__(self, curve: Curve, to: Any, start: Any, end: Any) -> None:
        self.curve = curve
        is_strategy = isinstance(to, str | numbers.Real)
        self.to = to if is_strategy else self._sharing_clock(to, "If not a strategy, wane's to=")
        self.start = as_quantity(start, "The start of waning")
        self.end = self.start if end is start else as_quantity(end, "The end of waning")
        self._period()

    @cached_property
    def _needs(self) -> frozenset[str]:
        return frozenset({"time"}).union(*(child._needs for child in self._children))

    def _period(self) -> tuple[Quantity, Quantity]:
        start = steady(self.start, "The start of waning", A_TIME)
        allowed = Range(start, maximum(start, LARGEST), "finite, and no earlier than its start")
        return start, steady(self.end, "The end of waning", allowed)

    def _under(self, comparator: Comparator, tree: Any) -> Any:
        """Return a tree as it is under the comparator, which has nothing to wane to but itself."""

        def unwaned(node: Node) -> Any:
            if not isinstance(node, Wane) or isinstance(node.to, Curve):
                return None
            if node.to == self.to:
                return comparator(node.curve, unwaned)
            return altered(node, **comparator(node._fields(), unwaned) | {"is_switched": True})

        return comparator(tree, unwaned)

    @cached_property
    def _comparator(self) -> tuple[Comparator | None, Hazard]:
        """The strategy that it wanes to, if it names one, and the hazard that it wanes to."""
        if isinstance(self.to, Curve):
            return None, self.to
        comparator = Comparator(self.to, [self.curve, self.within])
        other: Hazard = self._under(comparator, self.curve)
        for index, choice in reversed(self.within):
            differs = index != comparator(index)
            if choice is None:
                is_sound = Comparable(comparator, differs, columns_in(self.curve))
                other = combining.Scaled(other, provided(ONE, is_sound))
            else:
                options = [self._under(comparator, choice), other]
                other = combining.Selected(TruthIndex(differs), options)
        return comparator, other

    def _form(self, stay: Stay) -> Hazard:
        (start, end), (comparator, other) = self._period(), self._comparator
        later = other
        if self.end is not self.start:
            blend = partial(combining.Blended, start=start, end=end, memoryless=self._memoryless)
            ramp = combining.on_each_half(stay, blend, self.curve, other)
            later = combining.Joined(ramp, stay.instant(end, True), other)
        waned: Hazard = combining.Joined(self.curve, stay.instant(start, True), later)
        if self.cycle is not None and stay.middle is not None:
            lost = per_cycle.share_lost(
                stay.middle, start, start if self.end is self.start else end
            )
            waned = per_cycle.CycleBlend(waned, self.curve, other, lost, self.cycle)
        if comparator is None or self.is_switched:
            return waned
        return combining.Selected(TruthIndex(IsComparator(comparator)), [self.curve, waned])

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if self.cycle is not None and a.stay.middle is None:
            return per_cycle.CycleSum(self, a, b, self.cycle)
        return super()._cumhaz_between(a, b)


class Floor(Floored, Modified):
    """The greater of a hazard and a background hazard."""

    curve: Curve
    background: Curve
    _verb, _repeats = "floor", 2

    def __init__(self, curve: Curve, background: Any) -> None:
        self.curve, self.background = curve, as_curve(background, "The background of floor")

    @cached_property
    def _shortfall(self) -> Shortfall:
        # A Kaplan-Meier has no hazard between its drops, so the floor would count deaths twice.
        def smoothed(node: Node) -> Any:
            return node if isinstance(node, Quantity) else getattr(node, "_smoothed", None)

        gauge = rewrite(self.curve, smoothed)
        return Shortfall(self.curve, self.background, gauge, self._memoryless)


def on_cycles(tree: Any, length: float | None) -> Any:
    """Return a tree whose floors and wanings act on cycles of a length; with None, exactly."""
    done: dict[int, Node] = {}

    def timed(node: Node) -> Node | None:
        if isinstance(node, CurveFunction) and node.name not in ("survival", "cumhaz"):
            return node  # A hazard, a quantile and a mean are not read cycle by cycle.
        if not isinstance(node, Floor | Wane) or node.cycle == length:
            return None
        if id(node) not in done:
            done[id(node)] = altered(node, **rewrite(node._fields(), timed) | {"cycle": length})
        return done[id(node)]

    return rewrite(tree, timed)


class Plus(ClosedForm, Modified):
    """The sum of a hazard and a background hazard."""

    _verb = "plus"

    def __init__(self, curve: Curve, background: Any) -> None:
        self.background = as_curve(background, "The background of plus")
        self.curve = completed(curve, self.background)
        if self.curve is curve:  # The excess may be written second.
            self.background = completed(self.background, curve)

    def _hazard_at(self, t: Instant) -> Quantity:
        return self.curve._hazard_at(t) + self.background._hazard_at(t)

    def _jump_at(self, t: Instant) -> Quantity:
        return self.curve._jump_at(t) + self.background._jump_at(t)

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        return self.curve._cumhaz_between(a, b) + self.background._cumhaz_between(a, b)

    def _guess(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        return reduce(earliest, [part._time_reaching(cumhaz, a, upto) for part in self._parts])


def completed(curve: Curve, added: Curve | None = None) -> Curve:
    """Return a curve with its excess hazards unmarked, because a background is being added.

    With nothing `added`, that is relative survival itself.
    """
    return rewrite(curve, lambda node: node._beside(added) if hasattr(node, "_beside") else None)


_CURED = {"mixture": A_SHARE, "nonmixture": Range(SMALLEST, 1.0, "above 0 and at most 1")}


class Cure(Modified, Cumulative):
    """A curve that levels off at a cured fraction."""

    _verb, _keeps_time, _repeats = "cure", True, 2

    def __init__(self, curve: Curve, fraction: Any, kind: str = "mixture") -> None:
        kind = "nonmixture" if kind in ("non-mixture", "non_mixture") else kind
        check_choice("kind of cure", kind, _CURED)
        self.curve = curve
        self.fraction = steady_input(fraction, "The cured fraction", _CURED[kind])
        self.kind = kind

    @cached_property
    def _cured(self) -> Quantity:
        return steady(self.fraction, "The cured fraction", _CURED[self.kind])

    def _uncured(self, t: Instant) -> Quantity:
        cumhaz = self.curve._cumhaz_between(t.origin(self._is_forward), t)
        return Label(cumhaz, "cumulative hazard of the uncured")

    def _cumhaz_to(self, t: Instant) -> Quantity:
        cured, uncured = self._cured, self._uncured(t)
        if self.kind == "nonmixture":
            return np.log(cured) * np.expm1(-uncured)
        # Each form keeps its digits where the other loses them.
        early = -np.log1p((1 - cured) * np.expm1(-uncured))
        late = where(cured == 0, uncured, -np.log(cured + (1 - cured) * np.exp(-uncured)))
        return where(uncured < 0.5, early, late)

    def _hazard_at(self, t: Instant) -> Quantity:
        cured, left = self._cured, np.exp(-self._uncured(t))
        if self.kind == "nonmixture":
            share = -np.log(cured) * left
        else:
            share = where(cured == 0, 1.0, (1 - cured) * left / (cured + (1 - cured) * left))
        return times(share, self.curve._hazard_at(t))

    def _time_of(self, cumhaz: Quantity, origin: Instant, upto: Instant) -> Instant:
        cured = self._cured
        if self.kind == "nonmixture":
            share = over(cumhaz, 0.0 - np.log(cured))
            uncured = -np.log1p(-share)
        else:
            share = over(times(cured, np.expm1(cumhaz)), 1 - cured)
            uncured = cumhaz - np.log1p(-share)
        reached = self.curve._time_reaching(uncured, origin, upto)
        return either(share < 1, reached, never(reached))


class Several(Curve):
    """A curve made of some options."""

    options: tuple[Curve, ...]

    @property
    def clock(self) -> str | None:  # type: ignore[override]
        """The clock of the options."""
        # A life table is always forward, so any part that is reset decides.
        stated = {option.clock for option in self.options}
        return next((clock for clock in ("reset", "forward") if clock in stated), None)

    def _on_clock(self, clock: str, *, overrule: bool) -> Self:
        options = tuple(option._on_clock(clock, overrule=overrule) for option in self.options)
        return altered(self, options=options)


class ChosenCurve(Choice, Rewritten, Several):
    """A look-up among curves. If the choice changes during a stay, so does the hazard."""

    _keeps_time = False

    @cached_property
    def _resolved(self) -> list[Curve]:
        """The options, in which any waning to a strategy knows that it is inside this look-up."""

        def resolved(option: Curve) -> Curve:
            whole = option
            while isinstance(whole, Floor):  # A floor applied twice is the same floor.
                whole = whole.curve

            def placed(node: Node) -> Any:
                if not isinstance(node, Wane) or isinstance(node.to, Curve):
                    return node if isinstance(node, Quantity) else None
                within = (*node.within, (self.index, self if node is whole else None))
                return altered(node, curve=rewrite(node.curve, placed), within=within)

            return rewrite(option, placed)

        is_by_column = bool(columns_in(self.index)) and CLOCKS.isdisjoint(self.index._needs)
        return [resolved(option) if is_by_column else option for option in self.options]

    def _form(self, stay: Stay) -> Hazard:
        if not is_stepwise(self.index):
            raise InputError(
                f"The choice of curve by {self.index!r} changes at times that cannot be worked "
                "out. Compare hs.time, hs.time_in_state or age + hs.time itself, or use splice."
            )
        selected = partial(combining.Selected, options=self._resolved)
        return combining.following(stay, self.index, selected, self._memoryless)


def choose_curve(index: Quantity, options: Sequence[Any], labels: Sequence[str]) -> Curve:
    """Return what ``hs.by``, ``hs.steps`` and ``hs.where`` give when an option is a curve."""
    curves = [
        as_curve(option, f"Beside other curves, the value for {label or 'one side of hs.where'}")
        for option, label in zip(options, labels, strict=True)
    ]
    return ChosenCurve(index, curves, labels)
