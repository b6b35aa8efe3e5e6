"""What happens in each state, written as the walker's stages. Without events, a stay is one."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from hesimstats.compiler.graph import PATH, STRATEGY, Value
from hesimstats.compiler.lower import Lowering
from hesimstats.errors import InputError, listing, quoted
from hesimstats.quantities.algebra import ONE, ZERO
from hesimstats.quantities.chance import ROUNDING
from hesimstats.quantities.lookups import ChosenQuantity, where
from hesimstats.quantities.primitives import (
    FINITE,
    INFINITY,
    Check,
    Instruction,
    Range,
    Table,
    provided,
)
from hesimstats.quantities.quantity import Quantity, Sum, as_quantity, minimum
from hesimstats.quantities.variables import history_in
from hesimstats.simulation.individual.courses import Part, Tables, split_terms
from hesimstats.simulation.individual.graph import Graph
from hesimstats.simulation.individual.history import write_attribute_sums
from hesimstats.simulation.individual.paths import Floats
from hesimstats.simulation.individual.pooled import Pooled
from hesimstats.simulation.individual.race import Ending, exit_risks, race
from hesimstats.simulation.individual.treatment import write_coupled
from hesimstats.simulation.individual.valuation import Books, Entry, Valuation
from hesimstats.simulation.individual.writer import Needs, StayWriter, reached
from hesimstats.simulation.spec.rewards import (
    StateReward,
    Term,
    TimedReward,
    TimeOnTreatment,
    TransitionReward,
)

# The number of the stage at which every path starts. A state's is its position.
START = -1
# The account of who is in each state. It holds whole numbers, which add up without rounding.
OCCUPANCY = "occupancy"
_WHOLE = Range(1 - ROUNDING, 1 + ROUNDING, "1")


class Request(NamedTuple):
    """What a run wants of its paths.

    Attributes
    ----------
    rewards : list of Term
        Those that are valued stay by stay.
    coupled : list of (TimeOnTreatment, bool)
        For `write_coupled`, with whether each is controlled.
    times : (time,), optional
        Those at which to count who is in each state, and if `attributes`, to sum those.
    """

    books: Books
    weighted: bool
    rewards: Sequence[Term] = ()
    coupled: Sequence[tuple[TimeOnTreatment, bool]] = ()
    pooled: Sequence[Pooled] = ()
    times: Floats | None = None
    records: bool = False
    attributes: bool = False


class Stage(NamedTuple):
    """One routine of the walker, which gives the number of the path's next stage.

    Attributes
    ----------
    targets : list of int
        The stages that it may lead to.
    recurs : bool
        Whether a path may pass it many times in one stay.
    """

    writer: StayWriter
    target: Value
    targets: list[int]
    recurs: bool = False


class Stuck(Check):
    """A check on a path itself. `what` says what the patient does."""

    def refusal(self, value: float, high: float, place: str) -> InputError:
        """Return the error for a path."""
        return InputError(f"A patient{place} {self.what}")


class _Endless(Stuck):
    only_named = True


class Stages:
    """Writes a model's stages.

    Attributes
    ----------
    stages : dict of Stage
        By number.
    last_stages : set of int
        Those that a path passes at most once, and that can wait until all have arrived.
    entries : list of Entry
        The accounts that the rewards are summed in.
    """

    def __init__(self, graph: Graph, request: Request, lowering: Lowering, needs: Needs) -> None:
        self.spec, self.graph, self.request = graph.spec, graph, request
        self.lowering, self.needs = lowering, needs
        self.stages: dict[int, Stage] = {}
        self.last_stages: set[int] = set()
        self.entries: list[Entry] = []
        self.parts = split_terms(request.rewards, lowering.by_patient)
        paid_in = {term.state for term in request.rewards if isinstance(term, TimedReward)}
        self.followed = sorted({*self.spec.states.living, *paid_in})

    def write(self) -> None:
        """Write every stage."""
        for state in self.followed:
            if state in self.spec.states.living:
                self._write_stay(state)
                continue
            writer = self._writer(state)
            forever = Ending(INFINITY, -ONE, ONE, INFINITY, INFINITY, INFINITY)
            doses = [part for part in self.parts if isinstance(part.term, TimedReward)]
            self._value(writer, doses, writer.stay.entry, forever)
            self.stages[state] = Stage(writer, writer(-1.0), [])
        writer = self._writer(None)
        self.stages[START] = Stage(writer, self._start(writer), self.followed)

    def _writer(self, state: int | None, *, entering: bool = True) -> StayWriter:
        weighted = self.request.weighted
        return StayWriter(self.lowering, self.needs, self.graph, state, weighted, entering)

    def _valuation(self, writer: StayWriter) -> Valuation:
        tables = Tables(self.spec.population, self.lowering)
        return Valuation(writer, self.request.books, tables, self.entries)

    def _start(self, writer: StayWriter) -> Value:
        """Give a path its attributes, and return its first state."""
        first = writer.pinned(self._first_state(writer))
        self._count(writer, first, ZERO)
        if "state" in self.graph.variables:
            names = [as_quantity(name, text=True) for name in self.spec.states.names]
            writer.bind({"state": ChosenQuantity(first, names, [""] * len(names))})
        values = [
            writer.set({name: x}, "starts as") for name, x in self.spec.attributes.starts.items()
        ]
        return writer(reduce(provided, [x for each in values for x in each], first))

    def _first_state(self, writer: StayWriter) -> Quantity:
        shares = self.spec.start
        if not history_in(shares):
            return writer.given("first", PATH | STRATEGY)
        *edges, total = accumulate(shares)
        first = Sum(tuple(edge <= writer.given("lattice") for edge in edges))
        return provided(first, Check(total, _WHOLE, "The sum of the start shares"))

    def _write_stay(self, state: int) -> None:
        """Race the risks against the end of the path. A move at that very time still happens."""
        writer = self._writer(state)
        end, cut_to = self._end(writer)
        time, target = race(writer, exit_risks(self.graph, state), end)
        is_cut, stop = reached(end) < time, self._finite(writer, minimum(time, end))
        is_ended = self.spec.horizon < np.inf or self.spec.death is not None
        if is_ended and writer(cut_to) is not writer(target):
            target = where(is_cut, cut_to, target)
        ending = self._ending(writer, self._within_jumps(writer, stop), target, is_cut)
        self._leave(writer, state, ending, self.parts)
        self._sum_attributes(writer, writer.stay.entry, ending.until)

    def _end(self, writer: StayWriter) -> tuple[Quantity, Quantity]:
        """Return the path's age limit or the horizon, and the state that it then enters, or -1."""
        if self.spec.death is None:
            return as_quantity(self.spec.horizon), -ONE
        if self.spec.horizon == np.inf:
            return writer.given("end"), as_quantity(self.spec.death)
        return writer.given("end"), writer.given("cut_to")

    def _ending(
        self, writer: StayWriter, stop: Quantity, target: Quantity, is_cut: Quantity
    ) -> Ending:
        end, cut_to = self._end(writer)
        stop, target = writer.pinned(stop), writer.pinned(target)
        if self.spec.horizon == np.inf:
            return Ending(stop, target, is_cut, stop, end, end)
        until, end_until = where(target < 0, np.inf, stop), where(cut_to < 0, np.inf, end)
        return Ending(stop, target, is_cut, until, end, end_until)

    def _finite(self, writer: StayWriter, stop: Quantity) -> Quantity:
        assert writer.state is not None
        return _Endless(
            stop,
            Range(-np.inf, FINITE.high, ""),
            f"never leaves {quoted(self.spec.states.names[writer.state])}, so the totals would be "
            "infinite. A rate is 0, or a curve levels off. Give horizon= or max_age=, or add "
            "background mortality.",
        )

    def _within_jumps(self, writer: StayWriter, value: Quantity) -> Quantity:
        """Return a value, refused once the path has had too many stays in states that recur."""
        spec, onward, state = self.spec, self.graph.onward, writer.state
        if state is None or not self.graph.is_revisited(state):
            return value
        jumps = writer.remembered("jumps") + 1
        writer.remember("jumps", jumps)
        cycle = [k for k in sorted(onward[state]) if state in onward[k]]
        events = [x.name for x in spec.events if {*x.targets.get(state, ())} & {*cycle}]
        through = f", through the events {listing(events)}" * bool(events)
        return provided(
            value,
            Stuck(
                jumps,
                Range(0.0, spec.max_jumps, ""),
                f"would pass the jump limit of {spec.max_jumps:,} moves among "
                f"{listing(spec.states.names[k] for k in cycle)}{through}. Check that those rates "
                f"are per year, or raise max_jumps=.{self._if_immortal}",
            ),
        )

    @property
    def _if_immortal(self) -> str:
        is_unbounded = self.spec.horizon == np.inf and self.spec.death is None
        return " Give horizon= if they may never die." * is_unbounded

    def _leave(self, writer: StayWriter, number: int, ending: Ending, parts: list[Part]) -> None:
        """Write the end of a stay, and what the whole of it is worth, as a stage."""
        state, entry, stop, target = writer.state, writer.stay.entry, ending.stop, ending.target
        assert state is not None
        # This comes first, since it stops the run at any stay that is refused or endless.
        writer.summed(1, (ONE, stop - entry, 0))
        writer.count("rows")
        targets = [k for k in self.graph.targets(state) if k in self.followed]
        if targets:
            writer.remember("entry", stop)
        self._count(writer, target, ending.until)
        if self.request.records:
            writer.record("stays", state, target, entry, stop)
        self._value(writer, parts, entry, ending)
        for term, is_controlled in self.request.coupled:
            if term.states == (state,):
                share = self.spec.start[state]
                write_coupled(self._valuation(writer), term, share, ending, is_controlled)
        for pooled in self.request.pooled:
            if state in pooled.term.states:
                pooled.write(writer, ending)
        self.stages[number] = Stage(writer, writer(target), targets)

    def _count(self, writer: StayWriter, target: Quantity, time: Quantity) -> None:
        """Note that a path moves from the writer's state to another at a time, if it is finite."""
        if (times := self.request.times) is not None:
            account = writer.new_account(len(self.spec.states) * (len(times) + 1), OCCUPANCY)
            table = self.lowering.table(Table(reached(times)))
            detail = account, table, -1 if writer.state is None else writer.state
            moved = Instruction("transfer", 0, time, writer.weight, target, detail=detail)
            writer.effects.append(writer(moved))

    def _sum_attributes(self, writer: StayWriter, start: Quantity, until: Quantity) -> None:
        if self.request.attributes and self.request.times is not None:
            write_attribute_sums(writer, self.request.times, start, until)

    def _value(self, writer: StayWriter, parts: list[Part], start: Quantity, end: Ending) -> None:
        """Book what some rewards pay in the writer's state, from a time until an ending."""
        valuation, state = self._valuation(writer), writer.state
        assert state is not None
        for part in parts:
            term: Any = part.term
            if term.stay not in (state, None):
                continue
            if isinstance(term, TimedReward):
                valuation.dose(part, term.times, start, end.until)
            elif isinstance(term, StateReward):
                valuation.accrue(part, start, end.stop)
            elif isinstance(term, TransitionReward):
                if term.entering is None:
                    valuation.pay(part, end.stop, end.target >= 0)
                elif term.entering in self.graph.targets(state):
                    valuation.pay(part, end.stop, end.target == term.entering)
