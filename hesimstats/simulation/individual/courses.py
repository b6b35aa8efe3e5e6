"""The discounted sum of an amount that changes with time, between two times of a stay.

Take the utility ``f(age + time)`` of a patient aged 62, from time 1 to 4, when the youngest patient
is 50. That is the stretch from time 13 to 16 of the youngest patient's course, discounted 12 years
too much. So one running integral, which the interpreter keeps as a table, serves every patient. A
polynomial needs not even that.

A product of such an amount and one on another clock needs a few tables. If one factor is constant
between steps, each step takes its stretch of the other's table. If one is a polynomial, such as
``(62 + time)**2``, the tables are of the other factor times 1, time and time**2. Any other course
is integrated stay by stay.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import filterfalse, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.quadrature import MOST_CASES
from hesimstats.compiler.lower import Lowering
from hesimstats.curves.combining import few_steps
from hesimstats.curves.hazard import Hazard
from hesimstats.curves.instants import Instant, Stay
from hesimstats.errors import InputError
from hesimstats.quantities import variables
from hesimstats.quantities.algebra import (
    ONE,
    ZERO,
    addends,
    is_operation,
    is_zero,
    powers_of,
    product,
    separate,
)
from hesimstats.quantities.breaks import is_gentle, is_stepwise, next_crossing
from hesimstats.quantities.lookups import ChosenQuantity, where
from hesimstats.quantities.node import Node, rewrite, walk
from hesimstats.quantities.primitives import (
    FINITE,
    Check,
    Integral,
    Lookup,
    Table,
    at,
    next_among,
    series,
    variable,
)
from hesimstats.quantities.quantity import Constant, Quantity, Sum, fmax, fmin, maximum, minimum
from hesimstats.quantities.roots import UNDEFINED
from hesimstats.quantities.scope import CLOCKS
from hesimstats.quantities.variables import Column, Variable, history_in
from hesimstats.simulation.individual.discounting import Schedule
from hesimstats.simulation.spec.population import Population
from hesimstats.simulation.spec.rewards import Term, uses_history

# The stretches of a table that steps may cut a stay into: before a polynomial is tried, and in all.
_FEW_STRETCHES, _MOST_STRETCHES = 4, 16
# Undoing more discount than exp(-8) would magnify the table's error too much.
_MOST_UNDONE = 8.0
# So would taking a sum from a table that had reached this many times the amount in typical years.
_MOST_CANCELLED, _TYPICAL_YEARS = 1e3, (0.71, 3.14)


class Finite(Check):
    """Part of an amount. The sums would show that it is no number, but not why."""

    only_named = True

    def __init__(self, operand: Quantity, place: str) -> None:
        super().__init__(operand, FINITE, place)

    def refusal(self, value: float, high: float, place: str) -> InputError:
        """Return the error for a value met at a place."""
        return InputError(
            f"{self.what} is {value}{place}; it must be a finite number. Look for a division by 0, "
            "or a logarithm of 0 or less."
        )


class Part(NamedTuple):
    """One product in a term's amount: ``price * factor * course``.

    The price varies by draw and strategy only, so it multiplies the sum over patients. The factor
    may also vary by patient and history, and the course by time too.
    """

    term: Term
    price: Quantity
    factor: Quantity
    course: Quantity


def split_terms(terms: Iterable[Term], by_patient: frozenset[str]) -> list[Part]:
    """Return the parts of some terms."""
    return [
        Part(term, price, factor, course)
        for term in terms
        for steady, course in _by_course(term.amount)
        for price, factor in separate(steady, by_patient | history_in(steady))
    ]


def _by_course(amount: Quantity) -> Iterator[tuple[Quantity, Quantity]]:
    """Yield pairs (steady, course). The factors that no draw changes stay whole, as one table."""
    for addend in addends(amount):
        steady, changing = _parted(addend, lambda x: CLOCKS.isdisjoint(x._needs))
        drawn, whole = _parted(changing, lambda x: "draw" in x._needs or bool(history_in(x)))
        yield from ((product(steady, x), product(rest, whole)) for x, rest in separate(drawn))


def _parted(amount: Quantity, test: Callable[[Quantity], bool]) -> tuple[Quantity, Quantity]:
    """Return the product of an amount's factors that pass a test, and that of the others."""
    factors = list(_factors(amount))
    return product(*filter(test, factors)), product(*filterfalse(test, factors))


def _factors(quantity: Quantity) -> Iterator[Quantity]:
    operands: Sequence[Quantity] = getattr(quantity, "operands", ())
    if is_operation(quantity, np.multiply):
        for operand in operands:
            yield from _factors(operand)
    elif is_operation(quantity, np.divide):
        yield from (*_factors(operands[0]), 1 / operands[1])
    elif _is_switched(quantity):
        (amount, _), index = quantity.options, quantity.index  # type: ignore[attr-defined]
        yield from (*_factors(amount), ChosenQuantity(index, [ONE, ZERO], ["", ""]))
    else:
        yield quantity


def _is_switched(quantity: Quantity) -> bool:
    """Return whether a steady amount is paid only at some times, as under a stopping rule."""
    if not isinstance(quantity, ChosenQuantity) or len(quantity.options) != 2:
        return False
    (amount, otherwise), keys = quantity.options, quantity.index._needs
    is_steady = bool(amount._needs) and not uses_history(amount) and "time" not in amount._needs
    return is_steady and is_zero(otherwise) and bool(keys & CLOCKS) and keys <= {*CLOCKS, "draw"}


class Course(NamedTuple):
    """An amount as it changes through a stay, and how it is summed.

    Attributes
    ----------
    step : float
        The years that set the length of an integral's panels.
    share : callable, optional
        The share of patients who are paid, at an instant.
    hazards : tuple of Hazard
        Those that the share is made of, and breaks with.
    """

    amount: Quantity
    place: str
    stay: Stay
    schedule: Schedule
    step: float
    share: Callable[[Instant], Quantity] | None = None
    hazards: tuple[Hazard, ...] = ()

    def worth(self, t: Instant) -> Quantity:
        """Return the discounted amount at an instant."""
        amount = at(Finite(self.amount, self.place), **t.clocks)
        if self.share is not None:  # Neither need be known where the other is 0.
            share = self.share(t)
            amount = where(fmin(np.abs(amount), share) == 0, 0.0, amount * share)
        return product(amount, self.schedule.factor(t.time))

    def integral(self, low: Quantity, high: Quantity, *, tabled: bool = False) -> Quantity:
        """Return the integral between two model times. If `tabled`, many may share a start."""
        forward = "time_in_state" not in self.amount._needs
        origin = self.stay.start.origin(forward)
        width = self.step * (16 if is_gentle(self.amount) else 1)
        is_exact = is_stepwise(self.amount) and self.share is None

        def breaks(t: Quantity) -> Quantity:
            now = self.stay.start.at(t, forward)
            found = [
                next_crossing(self.amount, t, **origin.clocks),
                2 * t + 32
                if is_exact
                else where(t < 256, (np.floor(t / width) + 1) * width, 2 * t),
                *(hazard._break_after(now).on(forward) for hazard in self.hazards),
            ]
            if len(self.schedule.starts) > 1:
                found.append(now.at(next_among(self.schedule.starts, now.time), True).on(forward))
            return reduce(minimum, found)

        start, until = (self.stay.instant(t, True).on(forward) for t in (low, high))
        return Integral(
            lambda t: self.worth(self.stay.start.at(t, forward)),
            ZERO if low is self.stay.entry and not forward else start,
            until,
            breaks=breaks,
            end=np.inf if tabled else until,
            kind="amount" if self.share is None else "area",
            what=self.place,
        )

    def dose(self, time: Quantity) -> Quantity:
        """Return what is paid at a time, which rounding may have put just before the entry."""
        entry = self.stay.entry
        return self.worth(
            self.stay.start.at(time if is_zero(entry) else maximum(time, entry), True)
        )

    def doses(self, times: NDArray[np.float64], first: Quantity, last: Quantity) -> Quantity:
        """Return the sum over the numbered times from `first` up to, not including, `last`."""
        return series(lambda k: self.dose(Lookup(Table(times), k)), first, last)


class Tables:
    """Sums of courses, read from tables that patients share wherever that is possible."""

    def __init__(self, population: Population, lowering: Lowering) -> None:
        self.population, self.lowering = population, lowering

    def integral(self, course: Course, low: Quantity, high: Quantity) -> Quantity:
        """Return a course's integral between two model times."""
        direct, shared = course.integral(low, high), self._shared(course, low, high)
        return direct if shared is None else _or_else(shared, direct)

    def _shared(
        self, course: Course, low: Quantity, high: Quantity, stretches: int = _MOST_STRETCHES
    ) -> Quantity | None:
        """Return the same by the first way that serves, as the later read more tables."""
        many = partial(self._step_by_step, most=stretches, in_all=stretches)
        few = partial(many, most=min(_FEW_STRETCHES, stretches))
        ways = (self._in_closed_form, self._from_one_table, few, self._power_by_power, many)
        return next((x for way in ways if (x := way(course, low, high)) is not None), None)

    def _in_closed_form(self, course: Course, low: Quantity, high: Quantity) -> Quantity | None:
        """Return the integral of a polynomial, as the usual utility by age is."""
        terms = _powers_from(course.stay.instant(low, True), course.amount)
        if not terms or course.share is not None or self.lowering.graph.strict:
            return None
        return course.schedule.of_polynomial(terms, low, high - low)

    def _from_one_table(self, course: Course, low: Quantity, high: Quantity) -> Quantity | None:
        if (shifted := self._on_one_clock(course)) is None:
            return None
        common, shift = shifted

        def running(t: Quantity) -> Quantity:
            is_start = is_zero(shift) and is_zero(t)
            return ZERO if is_start else common.integral(ZERO, t + shift, tabled=True)

        before = running(low)
        total = running(high) - before
        if not is_stepwise(course.amount):
            typical = (common.worth(common.stay.start.at(t, True)) for t in _TYPICAL_YEARS)
            usual, size = reduce(fmax, map(np.abs, typical)), np.abs(total)
            # The sum is lost in a panel's error, if it is the first sliver of one such as time**2.
            is_lost = (high + shift < 0.5) & (_MOST_CANCELLED * size < 0.1 * usual * (high - low))
            if not is_zero(before):  # Or if the table passed a pole that this stay did not.
                is_lost = is_lost | (np.abs(before) > _MOST_CANCELLED * (size + usual))
            total = where(is_lost, UNDEFINED, total)
        return total if is_zero(shift) else total * course.schedule.factor(-shift)

    def _step_by_step(
        self, course: Course, low: Quantity, high: Quantity, most: int, in_all: int
    ) -> Quantity | None:
        """Return the integral, if it can be shared without the steps of one clock."""

        def clock_of(factor: Quantity) -> tuple[frozenset[str], bool] | None:
            """Return the clock that a factor steps on, and whether all patients step alike."""
            if CLOCKS.isdisjoint(factor._needs) or not is_stepwise(factor):
                return None
            is_common = self.lowering.by_patient.isdisjoint(self.lowering.varies_by(factor))
            return CLOCKS & factor._needs, is_common

        for clock in dict.fromkeys(filter(None, map(clock_of, _factors(course.amount)))):
            stepped, rest = _parted(course.amount, lambda x: clock_of(x) == clock)  # noqa: B023
            steps = few_steps(replace(course.stay, most_steps=most - 1), stepped)
            if steps is None or rest is ONE:
                continue
            each = partial(
                self._shared, course._replace(amount=rest), stretches=in_all // len(steps[1])
            )
            if each(low, high) is None:
                continue
            edges = [low, *(minimum(maximum(cut.time, low), high) for cut in steps[0]), high]
            parts = zip(steps[1], pairwise(edges), strict=True)
            return Sum(tuple(value * each(*span) for value, span in parts))
        return None

    def _power_by_power(self, course: Course, low: Quantity, high: Quantity) -> Quantity | None:
        """Return the integral, if it can be shared without a factor that is a polynomial."""
        polynomial, rest = _parted(course.amount, lambda x: bool(powers_of(x)))
        forward = "time_in_state" not in rest._needs
        terms = _powers_from(course.stay.start.origin(forward), polynomial)
        if polynomial is ONE or not terms:
            return None
        clock = variables.time if forward else variables.time_in_state
        amounts = [product(rest, *[clock] * power) for power in range(len(terms))]
        sums = [self._from_one_table(course._replace(amount=x), low, high) for x in amounts]
        if any(x is None for x in sums):
            return None
        parts = tuple(term * x for term, x in zip(terms, sums, strict=True))
        # The powers of time - 50 cancel in a short stay that starts at 50.
        total, size = Sum(parts), Sum(tuple(map(np.abs, parts)))
        return where(size > _MOST_CANCELLED * np.abs(total), UNDEFINED, total)

    def doses(
        self, course: Course, times: NDArray[np.float64], first: Quantity, last: Quantity
    ) -> Quantity:
        """Return a course's sum over some of its numbered times."""
        direct = course.doses(times, first, last)
        if "time_in_state" in course.amount._needs or not self._is_common(course):
            return direct
        common = course._replace(stay=Stay(tabled=True))
        before = ZERO if is_zero(first) else common.doses(times, ZERO, first)
        return _or_else(common.doses(times, ZERO, last) - before, direct)

    def _is_common(self, course: Course) -> bool:
        """Return whether few kinds of patient differ in a course."""
        read: list[Any] = [course.amount, *course.hazards]
        # A strict run looks for the cause of a failure, which a table could meet for someone else.
        if history_in(read) or self.lowering.graph.strict:
            return False
        keys = frozenset().union(*map(self.lowering.varies_by, read)) & self.lowering.by_patient
        columns = [key.removeprefix("column:") for key in keys]
        return len(self.population.profiles(columns)[0]) <= MOST_CASES

    def _on_one_clock(self, course: Course) -> tuple[Course, Quantity] | None:
        """Return the course of a stay entered at 0, and how far ahead of this stay's it runs."""
        common = course._replace(stay=Stay(tabled=True))
        shift: Quantity = ZERO
        clocks, schedule = CLOCKS & course.amount._needs, course.schedule
        if "time_in_state" in clocks and not is_zero(course.stay.entry):
            if "time" in clocks:
                return None
            shift = -course.stay.entry
        elif course.share is None and not self._is_common(common):
            if (aged := self._for_the_youngest(course.amount, schedule)) is None:
                return None
            common, shift = common._replace(amount=aged[0]), aged[1]
        can_shift = is_zero(shift) or len(schedule.starts) == 1
        return (common, shift) if can_shift and self._is_common(common) else None

    def _for_the_youngest(
        self, amount: Quantity, schedule: Schedule
    ) -> tuple[Quantity, Quantity] | None:
        """If time stands only in ``column + time``, fix that column at its least value there."""
        sums = [node for node in walk(amount) if isinstance(node, Sum) and _has(node, "time")]
        columns = [x for node in sums for x in node.operands if type(x) is Column]
        column = next((x for x in columns if x.key in self.lowering.by_patient), None)
        if column is None or self.population.patients[column.name].dtype.kind not in "iuf":
            return None
        ages, clock = self.population.patients[column.name].astype(float), variable()
        if not schedule.greatest * (ages.max() - ages.min()) <= _MOST_UNDONE:
            return None

        def youngest(node: Node) -> Quantity | None:
            if not (isinstance(node, Sum) and _has(node, "time") and _has(node, column.key)):
                return None
            others = [x for x in node.operands if not _is(x, "time") and not _is(x, column.key)]
            return Sum((*rewrite(others, youngest), Constant(ages.min()), clock))

        rewritten = rewrite(amount, youngest)
        if not CLOCKS.isdisjoint(rewritten._needs):
            return None
        timed = rewrite(rewritten, lambda node: variables.time if node is clock else None)
        return timed, column - ages.min()


def _powers_from(origin: Instant, amount: Quantity) -> list[Quantity]:
    return powers_of(amount, time=origin.time, time_in_state=origin.time_in_state)


def _is(node: Node, key: str) -> bool:
    return type(node) in (Variable, Column) and node._needs == {key}


def _has(node: Sum, key: str) -> bool:
    return sum(_is(operand, key) for operand in node.operands) == 1


def _or_else(tabled: Quantity, direct: Quantity) -> Quantity:
    """Return a table's sum, unless it passed a time, seen by nobody, where it is undefined."""
    return where(np.isnan(tabled), direct, tabled)
