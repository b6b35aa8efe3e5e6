"""What is needed to write one state's routine: its variables, random numbers and sums."""

import struct
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hesimstats._kernels.vector import GOLDEN_STEP, SAME_TIME
from hesimstats.compiler.graph import MEMORY, PATH, STRATEGY, Value
from hesimstats.compiler.lower import Bindings, Lowering
from hesimstats.curves.instants import Stay
from hesimstats.errors import InputError
from hesimstats.quantities.algebra import ONE, ZERO
from hesimstats.quantities.primitives import Check, Instruction, Range, variable
from hesimstats.quantities.quantity import Quantity, as_quantity
from hesimstats.simulation.individual.graph import Graph
from hesimstats.simulation.individual.randomness import named_stream
from hesimstats.simulation.spec.event_rules import EventRule

# What each further random number of one stay adds to its key: 2**64 times the root of 3's tail.
_NEXT_ROUND = 0xBB67AE8584CAA73B
_ANY = Range(-np.inf, np.inf, "a number")


def reached(times: Any) -> Any:
    """Return times by which a move has happened, even if rounding has put it just after them."""
    return times * (1 + SAME_TIME)


@dataclass
class Needs:
    """What the routines of one model ask of each run.

    Attributes
    ----------
    given : list
        The names of the arrays, by draw, strategy and path, that no quantity stands for.
    accounts : dict
        For each account, by name, its number of bins; None if each run decides.
    tables : dict
        For each table of records, by name, its number of columns.
    """

    given: list[Hashable] = field(default_factory=list)
    accounts: dict[Hashable, int | None] = field(default_factory=dict)
    tables: dict[Hashable, int] = field(default_factory=dict)


class _Carried(Check):
    """An attribute's new value. A NaN stops the walk anyway, but would not say why."""

    only_named = True

    def refusal(self, value: float, high: float, place: str) -> InputError:
        return InputError(
            f"{self.what} NaN{place}. Look for 0 / 0, inf - inf, or a logarithm or root of a "
            "negative number."
        )


class StayWriter:
    """Writes one stage of a stay in a state or, with None, what happens before the first stay.

    A path's memory starts at 0. A stage reads it as it was, and writes to it last of all.

    Attributes
    ----------
    stay : Stay
        Its entry is plain 0 in a state that can only be started in.
    key : Quantity
        That of the random numbers of this visit to the state.
    effects : list of Value
        What the routine does, in order.
    stores : dict of Value
        What it leaves in the memory, by name.
    """

    def __init__(
        self,
        lowering: Lowering,
        needs: Needs,
        graph: Graph,
        state: int | None,
        weighted: bool,
        entering: bool,
    ) -> None:
        self.lowering, self.needs, self.graph, self.state = lowering, needs, graph, state
        self.values, self.bindings = lowering.graph, Bindings({})
        self.effects: list[Value] = []
        self.stores: dict[Hashable, Value] = {}
        self._accounts: dict[Hashable, int] = {}
        self.weight = self.given("weight") if weighted else ONE
        is_entered = state is not None and graph.states.can_move(None, state)
        self.stay = Stay(self.remembered("entry") if is_entered else ZERO, walked=True)
        self.key = self.life_key = self.named(self.values.leaf("source", "key", PATH))
        self._bind_history(entering)

    def _bind_history(self, entering: bool) -> None:
        graph, state = self.graph, self.state
        history: dict[str, Any] = {"entry_time": self.stay.entry}
        for key in graph.variables - {"entry_time", "state"} - graph.spec.lucks.keys():
            is_kept = state is not None and graph.may_have_changed(key, state)
            history[key] = self.remembered(key) if is_kept else ZERO
        for key, luck in graph.spec.lucks.items():
            if luck.is_for_life:
                history[key] = self.uniform(named_stream(luck.name))
        self.bind(history)
        if state is None:
            return
        name = graph.states.names[state]
        if "state" in graph.variables:
            self.bind({"state": as_quantity(name, text=True)})
        before = ZERO
        if graph.is_revisited(state):
            before = self.remembered(f"visits:{name}") - (0 if entering else 1)
            self.key = self.key_for(before)
        own = {f"visits:{name}": before + 1, f"last_time:{name}": self.stay.entry}
        (self.update if entering else self.bind)(own)

    def __call__(self, quantity: Any) -> Value:
        """Return a quantity's value at this point."""
        return self.lowering(as_quantity(quantity), self.bindings)

    def named(self, value: Value) -> Quantity:
        """Return a quantity that stands for a value."""
        name = variable()
        self.bindings = Bindings({name.key: value}, self.bindings)
        return name

    def pinned(self, quantity: Any) -> Quantity:
        """Return a quantity as it is at this point, whatever its variables are set to later."""
        return self.named(self(quantity))

    def bind(self, quantities: Mapping[str, Quantity]) -> None:
        """Give some variables new values, all read from before any of them changes."""
        values = {
            key: self.lowering(quantity, self.bindings, text=key in self.lowering.labels)
            for key, quantity in quantities.items()
        }
        self.bindings = Bindings(values, self.bindings)

    def update(self, quantities: Mapping[str, Quantity]) -> None:
        """Do the same, and keep them for the path's later stages."""
        self.bind(quantities)
        self.stores |= {key: self.bindings.every[key] for key in quantities}

    def present(self, key: str) -> Quantity:
        """Return a variable as it is at this point, with a code in place of any label."""
        return self.named(self.bindings.every[key])

    def set(self, attributes: Mapping[str, Quantity], verb: str) -> list[Quantity]:
        """Update some attributes, and return their new values."""
        values = {}
        for name, value in attributes.items():
            key, what = f"attribute:{name}", f"The attribute {name!r} {verb}"
            values[key] = value if key in self.lowering.labels else _Carried(value, _ANY, what)
        self.update(values)
        return [self.present(key) for key in values]

    def draw_luck(self, rule: EventRule, turn: Quantity) -> None:
        """Give each `hs.random` and `hs.chance` of the events its number for one event's turn."""
        key, spec = self.key_for(turn), self.graph.spec
        cycle = [other for other in spec.events if other.is_due_with(rule)]
        numbers = {}
        for luck in self.graph.redrawn:
            readers = [other.name for other in cycle if luck in other.event._needs]
            name = spec.lucks[luck].in_events(readers or [cycle[0].name])
            numbers[luck] = self.uniform(named_stream(name), key=key)
        self.bind(numbers)

    def given(self, name: Hashable, varies: int = PATH) -> Quantity:
        """Return an array that each run supplies."""
        if name not in self.needs.given:
            self.needs.given.append(name)
        return self.named(self.values.leaf("source", name, varies))

    def remembered(self, name: Hashable) -> Quantity:
        """Return what the path had in its memory when this stage began."""
        return self.named(self.values.leaf("source", ("memory", name), PATH | STRATEGY | MEMORY))

    def remember(self, name: Hashable, quantity: Any) -> None:
        """Keep a value for the path's later stages."""
        self.stores[name] = self(quantity)

    def _bits(self, number: int) -> Quantity:
        (carrier,) = struct.unpack("d", struct.pack("Q", number))
        return self.named(self.values.constant(carrier))

    def key_for(self, count: Quantity) -> Quantity:
        """Return the key of the visit or the occurrence that follows some others."""
        return self.pinned(Instruction("advance", self.life_key, self._bits(GOLDEN_STEP), count))

    def uniform(
        self, stream: int, turn: Quantity | None = None, key: Quantity | None = None
    ) -> Quantity:
        """Return a stream's random number for this stay or another key, or a later `turn` of it."""
        return Instruction("uniform", self._key_of(turn, key), self._bits(stream))

    def _key_of(self, turn: Quantity | None, key: Quantity | None) -> Quantity:
        key = self.key if key is None else key
        return key if turn is None else Instruction("advance", key, self._bits(_NEXT_ROUND), turn)

    def exponential(
        self, stream: int, turn: Quantity | None = None, key: Quantity | None = None
    ) -> Quantity:
        """Return the same as a unit exponential."""
        return Instruction("exponential", self._key_of(turn, key), self._bits(stream))

    def count(self, account: str) -> None:
        """Add 1 to an account for each path that passes, whatever its weight."""
        self.effects.append(
            self(Instruction("tally", 1, 1, 0, detail=self.new_account(1, account)))
        )

    def record(self, table: str, *columns: Any) -> None:
        """Add a row to a table, which starts with the draw, the strategy and the path."""
        whose = self.given("draw", 0), self.given("strategy", STRATEGY), self.given("path")
        self.needs.tables[table] = len(whose) + len(columns)
        self.effects.append(self(Instruction("record", *whose, *columns, detail=table)))

    def new_account(self, bins: int | None, name: Hashable = None) -> Hashable:
        """Return the name of an account, which has some bins for each draw, strategy and group."""
        name = len(self.needs.accounts) if name is None else name
        self.needs.accounts[name] = bins
        return name

    def tally(self, account: Hashable, factor: Any, amount: Any, place: Any = 0.0) -> Quantity:
        """Return the act of adding a path's weight times a factor times an amount to a bin."""
        return Instruction("tally", self.weight * factor, amount, place, detail=account)

    def summed(self, bins: int, *entries: tuple[Any, Any, Any]) -> Hashable:
        """Tally some (factor, amount, bin) in one account, unless one has just those already."""
        key = tuple(self(x) for entry in entries for x in entry)
        if key not in self._accounts:
            self._accounts[key] = len(self.needs.accounts)
            account = self.new_account(bins)
            self.effects += [self(self.tally(account, *entry)) for entry in entries]
        return self._accounts[key]
