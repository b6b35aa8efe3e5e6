"""What a stay is worth, written as sums over paths, and the books that those sums go into.

A drug costs 900 a year for two years and 300 after that. For a stay from 1.5 to 4, the routine adds
the discounted years of [1.5, 2] and of [2, 4] to an account, at those rates. A price that is the
same for all patients multiplies the account afterwards, so rewards that differ only in price share
one sum.
"""

from collections.abc import Hashable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hesimstats.compiler.graph import PATH
from hesimstats.curves.combining import few_steps
from hesimstats.quantities import variables
from hesimstats.quantities.algebra import ONE, ZERO, is_zero
from hesimstats.quantities.breaks import is_stepwise
from hesimstats.quantities.lookups import where
from hesimstats.quantities.primitives import Instruction, Lookup, Loop, Search, Table
from hesimstats.quantities.quantity import Quantity, as_quantity, maximum, minimum
from hesimstats.quantities.scope import TIME, along
from hesimstats.simulation.individual.courses import Course, Finite, Part, Tables
from hesimstats.simulation.individual.discounting import Schedule
from hesimstats.simulation.individual.paths import Block, Floats
from hesimstats.simulation.individual.writer import StayWriter, reached
from hesimstats.simulation.spec.rewards import Term

# Up to this many doses are written out one by one.
_FEW_DOSES = 3


class Books(NamedTuple):
    """How a run keeps its books.

    Attributes
    ----------
    schedules : list of (Schedule, Schedule)
        Each measure's, discounted and undiscounted.
    starts : (interval,) or None
        Those of the results by time, if they are wanted.
    """

    schedules: list[tuple[Schedule, Schedule]]
    starts: Floats | None
    step: float

    @property
    def intervals(self) -> int:
        """The number of intervals, or 0."""
        return 0 if self.starts is None else len(self.starts)

    def interval(self, time: Quantity) -> Quantity:
        """Return the number of the interval that holds a time."""
        assert self.starts is not None
        return Search(Table(np.append(self.starts[1:], np.inf)), time, inclusive=True)

    def start(self, interval: Quantity) -> Quantity:
        """Return the time at which an interval starts."""
        assert self.starts is not None
        return Lookup(Table(np.append(self.starts, np.inf)), interval)


class Entry(NamedTuple):
    """The accounts of one part of a reward, discounted (`column` 0) or not (1).

    `timed` is by interval. `rates` has the changes, from one interval to the next, in the amount a
    year that is paid for whole intervals.
    """

    part: Part
    state: int
    column: int
    total: Hashable
    timed: Hashable = None
    rates: Hashable = None


class Valuation:
    """Writes the rewards of one stage, and adds their accounts to `entries`."""

    def __init__(
        self, writer: StayWriter, books: Books, tables: Tables, entries: list[Entry]
    ) -> None:
        self.writer, self.books, self.tables, self.entries = writer, books, tables, entries
        self.intervals = books.intervals

    def courses(self, part: Part) -> list[Course]:
        """Return a part's course, discounted and undiscounted."""
        return [
            Course(part.course, part.term.place, self.writer.stay, schedule, self.books.step)
            for schedule in self.books.schedules[part.term.measure]
        ]

    def _enter(self, part: Part, column: int, *accounts: Hashable) -> None:
        state = getattr(part.term, "state", self.writer.state)
        assert state is not None
        self.entries.append(Entry(part, state, column, *accounts))

    def accrue(self, part: Part, low: Quantity, high: Quantity, **share: Any) -> None:
        """Book an amount a year between two model times. `share` is as in `Course`."""
        factor = Finite(part.factor, part.term.place)
        steps = None
        if not share and is_stepwise(part.course):
            steps = few_steps(self.writer.stay, Finite(part.course, part.term.place))
        for column, course in enumerate(self.courses(part)):
            if steps is None:
                accounts = self._integrated(course._replace(**share), factor, low, high)
            else:
                cuts, rates = [cut.time for cut in steps[0]], [factor * rate for rate in steps[1]]
                accounts = self._stepped(course.schedule, cuts, rates, low, high)
            self._enter(part, column, *accounts)

    def _stepped(
        self,
        schedule: Schedule,
        cuts: list[Quantity],
        rates: list[Quantity],
        low: Quantity,
        high: Quantity,
    ) -> tuple[Hashable, ...]:
        writer, books = self.writer, self.books
        first, last = schedule.annuity(low), schedule.annuity(high)
        # Discounted years rise with time, so they can be clipped in its place, which saves an exp.
        edges = [
            first,
            *(minimum(maximum(schedule.annuity(cut), first), last) for cut in cuts),
            last,
        ]
        for k, (a, b) in enumerate(pairwise(edges) if cuts else ()):
            value = writer(rates[k])
            is_plain = np.isfinite(value.detail) if value.op == "constant" else value.op == "input"
            if value.varies & PATH or not is_plain:  # It need not be defined where nobody gets it.
                rates[k] = where(a < b, rates[k], 0.0)
        spells = [(rate, b - a, 0) for rate, (a, b) in zip(rates, pairwise(edges), strict=True)]
        total = writer.summed(1, *spells)
        if not self.intervals:
            return (total,)
        # Each spell counts for whole intervals, and is then corrected at its two ends.
        times, ends, changes = (
            [low, *(minimum(maximum(cut, low), high) for cut in cuts), high],
            [],
            [],
        )
        for k, rate in enumerate(rates):
            for sign, end in ((-1.0, k), (1.0, k + 1)):
                interval = books.interval(times[end])
                beyond = edges[end] - schedule.annuity(books.start(interval))
                ends.append((rate * sign, beyond, interval))
                changes.append((rate, sign, interval))
        return total, writer.summed(self.intervals, *ends), writer.summed(self.intervals, *changes)

    def _integrated(
        self, course: Course, factor: Quantity, low: Quantity, high: Quantity
    ) -> tuple[Hashable, ...]:
        writer, books = self.writer, self.books
        total = writer.summed(1, (factor, self.tables.integral(course, low, high), 0))
        if not self.intervals:
            return (total,)
        timed = writer.new_account(self.intervals)

        def each_interval(k: Quantity) -> list[Quantity]:
            a, b = maximum(books.start(k), low), minimum(books.start(k + 1), high)
            added = writer.tally(timed, factor, self.tables.integral(course, a, b), k)
            return [Instruction("after", k + 1, added), b < high]

        writer.effects.append(writer(Loop([books.interval(low)], each_interval)))
        return total, timed

    def pay(self, part: Part, time: Quantity, is_due: Quantity, **share: Any) -> None:
        """Book a single amount, to the paths for which it is due."""
        writer, factor = self.writer, Finite(part.factor, part.term.place)
        for column, course in enumerate(self.courses(part)):
            dose = course._replace(**share).dose(time)
            paid: tuple[Quantity, Quantity] = (factor, dose)
            if is_due is not ONE:
                paid = (ONE, where(is_due, factor * dose, 0.0))
            accounts = [writer.summed(1, (*paid, 0))]
            if self.intervals:
                interval = self.books.interval(reached(time))
                accounts.append(writer.summed(self.intervals, (*paid, interval)))
            self._enter(part, column, *accounts)

    def dose(self, part: Part, times: Floats, low: Quantity, high: Quantity, **share: Any) -> None:
        """Book an amount at each of some times, from one model time until just before another."""
        writer, factor = self.writer, Finite(part.factor, part.term.place)
        if len(times) <= _FEW_DOSES:
            for time in times:
                is_due = (low <= reached(time)) & (reached(time) < high)
                self.pay(part, as_quantity(time), is_due, **share)
            return
        seen = Table(reached(times))
        first = ZERO if is_zero(low) else Search(seen, low, inclusive=False)
        last = Search(seen, high, inclusive=False)
        for column, plain in enumerate(self.courses(part)):
            course = plain._replace(**share)
            amount = where(
                first < last, factor * self.tables.doses(course, times, first, last), 0.0
            )
            accounts = [writer.summed(1, (ONE, amount, 0))]
            if self.intervals:
                accounts.append(self._each_dose(course, factor, times, first, last))
            self._enter(part, column, *accounts)

    def _each_dose(
        self, course: Course, factor: Quantity, times: Floats, first: Quantity, last: Quantity
    ) -> Hashable:
        timed = self.writer.new_account(self.intervals)

        def each(k: Quantity) -> list[Quantity]:
            time = Lookup(Table(times), k)
            amount = where(k < last, factor * course.dose(time), 0.0)
            added = self.writer.tally(timed, ONE, amount, self.books.interval(reached(time)))
            return [Instruction("after", k + 1, added), k + 1 < last]

        self.writer.effects.append(self.writer(Loop([first], each)))
        return timed


class Accumulator:
    """A block's weighted sums.

    Attributes
    ----------
    amounts : (draw, strategy, group, state, measure, 2)
    timed : (draw, strategy, group, interval, measure, 2)
    """

    def __init__(self, block: Block, books: Books) -> None:
        self.block, self.books = block, books
        measures = len(block.spec.measures)
        self.amounts = np.zeros((*block.cells, len(block.spec.states), measures, 2))
        self.timed = np.zeros((*block.cells, books.intervals, measures, 2))

    def add(self, entry: Entry, accounts: Mapping[Hashable, NDArray[np.float64]]) -> None:
        """Price an entry's accounts, which are by (draw, strategy, group, bin)."""
        scope, term = self.block.scope, entry.part.term
        price = self.block.on_grid(term.checked(scope, scope(entry.part.price)))
        self.amounts[..., entry.state, term.measure, entry.column] += (
            price * accounts[entry.total][..., 0]
        )
        if entry.timed is not None:
            timed = accounts[entry.timed]
            if entry.rates is not None:
                timed = timed + self._whole_intervals(accounts[entry.rates], term, entry.column)
            self.timed[..., term.measure, entry.column] += price[..., None] * timed

    def _whole_intervals(self, changes: Floats, term: Term, column: int) -> Floats:
        annuity = self.books.schedules[term.measure][column].annuity(variables.time)
        edges = self.block.scope.at(time=along(TIME, self.books.starts))(annuity)
        whole = np.zeros(changes.shape)
        # From the end, so that what is empty there is exactly 0.
        whole[..., :-1] = np.cumsum(changes[..., :0:-1], axis=-1)[..., ::-1] * np.diff(edges)
        return whole
