"""The rules for values: whatever a user wrote, as a flat list of terms for an engine."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hesimstats.curves.base import Curve
from hesimstats.errors import InputError, listing, quoted
from hesimstats.quantities.algebra import ONE, if_chosen, in_state, is_zero
from hesimstats.quantities.lookups import Choice, ChosenQuantity, LevelIndex, where
from hesimstats.quantities.node import Node, altered, walk
from hesimstats.quantities.parameters import Uncertain
from hesimstats.quantities.quantity import STEP_TOLERANCE, Quantity, as_quantity
from hesimstats.quantities.scope import Scope, first
from hesimstats.quantities.variables import state as current_state
from hesimstats.quantities.variables import time
from hesimstats.simulation.states import States
from hesimstats.simulation.values import During, Once

_RESERVED = ("draw", "strategy", "group", "state", "time", "life_years", "qalys", "cost")


class Measure(NamedTuple):
    """One thing that is added up: a category of cost, a part of the QALYs, or an outcome."""

    column: str | None  # Its own column in the totals, if it has one.
    total: str | None  # The column it adds to: "cost", "qalys" or None.
    discounted_as: str | None  # "costs", "effects", or None for never.


@dataclass(eq=False, kw_only=True)
class Term(Node):
    """An amount that adds to one measure. States are positions, and ``hs.state`` is resolved."""

    measure: int
    amount: Quantity
    place: str

    def checked(self, scope: Scope, values: np.ndarray) -> np.ndarray:
        """Return the values of the amount, or of a factor of it, refusing any that is no number."""
        if values.dtype == object:
            raise InputError(f"{self.place} is text; it must be a number. Use hs.by to look it up.")
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values)
            raise InputError(
                f"{self.place} is {first(bad, values)}{scope.locate(bad)}; it must be a finite "
                "number. Look for a division by 0, or a logarithm of 0 or less."
            )
        return values


@dataclass(eq=False, kw_only=True)
class Flow(Term):
    """An amount a year in one state. There is at most one for each measure and state."""

    state: int


@dataclass(eq=False, kw_only=True)
class Move(Term):
    """An amount on each move between two different states; None stands for any state.

    It is booked to `state`. Its ``time_in_state`` and history are those of the stay that ends.
    """

    leaving: int | None
    entering: int | None
    corrected: bool

    @property
    def state(self) -> int:
        """The state entered if one is named, else the state left."""
        return self.leaving if self.entering is None else self.entering  # type: ignore[return-value]


@dataclass(eq=False, kw_only=True)
class Moment(Term):
    """An amount to those in one state at each of some sorted times, none past the horizon."""

    state: int
    times: np.ndarray
    corrected: bool


@dataclass(eq=False, kw_only=True)
class Overlay(Term):
    """An amount to those on treatment: min(the curve's survival, the share in `states`).

    It is per year if `times` is None, else per dose. The amount is 0 from the stopping rule on.
    It is booked to the states in proportion to their occupancy.
    """

    states: tuple[int, ...]
    curve: Curve
    times: np.ndarray | None
    corrected: bool


def list_measures(qalys: Any, costs: Any, outcomes: Any) -> list[tuple[Measure, str, Any]]:
    """Return each measure that the arguments define, with its place and its value."""
    found = []
    for argument, given, total, kind in (
        ("qalys", qalys, "qalys", "effects"),
        ("costs", costs, "cost", "costs"),
        ("outcomes", outcomes, None, None),
    ):
        if isinstance(given, dict):
            for name, value in given.items():
                column = None if name == total and len(given) == 1 else name
                found.append((Measure(column, total, kind), f"{argument}[{name}]", value))
        elif given is not None:
            if total is None:
                raise InputError("outcomes must be a dict of {name: value}.")
            found.append((Measure(None, total, kind), argument, given))
    taken = list(_RESERVED)
    for measure, place, _ in found:
        if measure.column in taken:
            raise InputError(
                f"The name {measure.column!r} in {place} is already a column of the results. "
                "Give each category and outcome a name of its own."
            )
        taken += [] if measure.column is None else [measure.column]
    return found


def read_values(
    states: States, horizon: float | None, utility: Any, qalys: Any, costs: Any, outcomes: Any
) -> tuple[list[Measure], list[Term]]:
    """Return the measures, life-years first and utility second, and all their terms."""
    utility = 1.0 if utility is None else utility
    listed = [
        (Measure("life_years", None, "effects"), "life_years", ONE),
        (Measure(None, "qalys", "effects"), "utility", utility),
        *list_measures(qalys, costs, outcomes),
    ]
    terms: list[Term] = []
    for k, (measure, place, value) in enumerate(listed):
        if measure.column in states.names and not _names_a_state(value):
            argument = place.partition("[")[0]
            raise InputError(
                f"{place} would apply in every living state, because the keys of {argument} are "
                f"categories. For that state alone, write {argument}={{'Category': "
                f"{{{measure.column!r}: ...}}}}; otherwise rename the category."
            )
        terms += _merged(list(_Reader(states, horizon, k).terms(value, place, None)))
    absent = [
        states.names[k] for k in states.living if states.names[k] not in _covered(utility, states)
    ]
    if absent:
        raise InputError(
            f"utility has no value a year for {listing(absent)}. Give every living state one, even "
            "if it is 0; one-off losses can go in qalys=."
        )
    return [measure for measure, _, _ in listed], terms


def _names_a_state(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_names_a_state, value))
    if isinstance(value, Once) and value.at is None:
        return True
    if isinstance(value, Choice) and not isinstance(value, Quantity):
        return any(map(_names_a_state, value.options))
    return isinstance(value, dict) or "state" in getattr(value, "_needs", ())


def _covered(value: Any, states: States) -> set[Any]:
    if isinstance(value, dict):
        return {state for state, item in value.items() if _covered(item, states)}
    if isinstance(value, list):
        return set().union(*(_covered(item, states) for item in value))
    if isinstance(value, Choice) and not isinstance(value, Quantity):
        return set.intersection(*(_covered(option, states) for option in value.options))
    return set() if isinstance(value, Once | During) else set(states.names)


def _merged(terms: list[Term]) -> list[Term]:
    flows: dict[int, Flow] = {}
    for term in terms:
        if isinstance(term, Flow) and not is_zero(term.amount):
            known = flows.get(term.state)
            flows[term.state] = altered(known, amount=known.amount + term.amount) if known else term
    others = [term for term in terms if not isinstance(term, Flow) and not is_zero(term.amount)]
    return [*flows.values(), *others]


def is_nothing(amount: Any) -> bool:
    """Return whether an amount can be seen to be 0 in every draw."""
    if isinstance(amount, Uncertain):
        return amount.base == 0 and amount._limits() == (0, 0)
    if isinstance(amount, ChosenQuantity):
        return all(map(is_nothing, amount.options))
    return is_zero(amount)


@dataclass
class _Reader:
    """Turns one measure's value into terms; ``under`` is the state it is listed under, if any."""

    states: States
    horizon: float | None
    measure: int

    def terms(self, value: Any, place: str, under: int | None) -> Iterator[Term]:
        if isinstance(value, list | tuple):
            for item in value:
                yield from self.terms(item, place, under)
        elif isinstance(value, dict):
            if under is not None:
                raise InputError(
                    f"{place} is a dict inside a state. To vary by strategy, use hs.by."
                )
            for name, item in value.items():
                yield from self.terms(item, f"{place}[{name}]", self.states.index(name, place))
        elif isinstance(value, Once):
            yield from (self._moves if value.at is None else self._moments)(value, place, under)
        elif isinstance(value, During):
            yield from self._overlays(value, place, under)
        elif isinstance(value, Choice) and not isinstance(value, Quantity | Curve):
            for k, option in enumerate(value.options):
                for term in self.terms(option, place, under):
                    amount = if_chosen(value, k, term.amount)
                    state = getattr(term, "state", under)
                    yield altered(term, amount=self._within(amount, state, place))
        else:
            yield from self._flows(as_quantity(value, place), place, under)

    def _within(self, amount: Quantity, state: int | None, place: str) -> Quantity:
        if state is None:
            if "state" in amount._needs:
                raise InputError(
                    f"{place} uses hs.state inside hs.during, which overlays the states. List it "
                    "under one state: {state: hs.during(...)}."
                )
            return amount
        try:
            return in_state(amount, self.states.names[state])
        except InputError as error:
            raise InputError(f"In {place}: {error}") from None

    def _living(self, under: int | None, amounts: list[Any], place: str) -> tuple[int, ...]:
        if under is None:
            return self.states.living
        if under in self.states.living:
            return (under,)
        if not all(map(is_nothing, amounts)):
            name = quoted(self.states.names[under])
            raise InputError(
                f"{place} gives a value to {name}, which is absorbing and so counts as dead. If it "
                f"is a living state, list it in alive=; for a cost of dying, use hs.once(amount, "
                f"entering={name})."
            )
        return ()

    def _flows(self, amount: Quantity, place: str, under: int | None) -> Iterator[Flow]:
        for node in walk(amount) if "state" in amount._needs else ():
            if isinstance(node, Choice) and isinstance(node.index, LevelIndex):
                for level, option in zip(node.index.levels, node.options, strict=False):
                    for key, name in zip(node.index.keys, level, strict=True):
                        if (
                            getattr(key, "key", None) == current_state.key
                            and name in self.states.names
                        ):
                            self._living(self.states.index(name, place), [option], place)
        for state in self._living(under, [amount], place):
            within = self._within(amount, state, place)
            yield Flow(measure=self.measure, amount=within, place=place, state=state)

    def _moves(self, once: Once, place: str, under: int | None) -> Iterator[Move]:
        entering: list[Any] = [self.states.index(name, place) for name in once.entering]
        leaving: list[Any] = [self.states.index(name, place) for name in once.leaving]
        if under in entering and not leaving:
            entering = [under]
        elif under is not None and (under in leaving or not leaving):
            leaving = [under]
        elif under is not None and (not entering or under in entering):
            entering = [under]
        elif under is not None:
            raise InputError(
                f"{place} holds {once!r}, a move that does not touch that state. Move it out."
            )
        pairs = [
            (a, b)
            for a in leaving or [None]
            for b in entering or [None]
            if self.states.can_move(a, b)
        ]
        if not pairs:
            raise InputError(
                f"{place} holds {once!r}, but the model has no such move. Starting or staying in a "
                "state is not entering it: for an amount at the start, use hs.once(amount, at=0)."
            )
        for a, b in pairs:
            amount = self._within(once.amount, a if b is None else b, place)
            yield Move(
                measure=self.measure,
                amount=amount,
                place=place,
                leaving=a,
                entering=b,
                corrected=once.corrected,
            )

    def _times(self, once: Once, place: str) -> np.ndarray:
        if not isinstance(once.at, np.ndarray):
            if self.horizon is None:
                raise InputError(f"{place} is paid at the horizon, so the model needs horizon=.")
            return np.array([self.horizon])
        end = np.finfo(float).max if self.horizon is None else self.horizon
        due = once.at[once.at <= end + STEP_TOLERANCE]
        if len(due) == 0:
            raise InputError(
                f"{place} is first due at {once.at[0]:g} years, after the horizon of {end:g}. "
                "Give at= in years, within the horizon."
            )
        return np.minimum(due, end)

    def _moments(self, once: Once, place: str, under: int | None) -> Iterator[Moment]:
        times = self._times(once, place)
        for state in self._living(under, [once.amount], place):
            amount = self._within(once.amount, state, place)
            yield Moment(
                measure=self.measure,
                amount=amount,
                place=place,
                state=state,
                times=times,
                corrected=once.corrected,
            )

    def _overlays(self, during: During, place: str, under: int | None) -> Iterator[Overlay]:
        states = self._living(under, [during], place)
        for amount, dose in self._on_treatment(during.value, place):
            if during.until is not None:
                amount = where(time < during.until, amount, 0.0)
            if {"time_in_state", "entry_time"} & amount._needs or any(
                key.startswith("visits:") for key in amount._needs
            ):
                raise InputError(
                    f"{place} uses a patient's history inside hs.during, which overlays the "
                    "states. Use hs.time."
                )
            yield Overlay(
                measure=self.measure,
                amount=self._within(amount, under, place),
                place=place,
                states=states,
                curve=during.curve,
                times=None if dose is None else self._times(dose, place),
                corrected=dose is not None and dose.corrected,
            )

    def _on_treatment(self, value: Any, place: str) -> Iterator[tuple[Quantity, Once | None]]:
        if isinstance(value, list | tuple):
            for item in value:
                yield from self._on_treatment(item, place)
        elif isinstance(value, Once) and value.at is not None:
            yield value.amount, value
        elif isinstance(value, Choice) and not isinstance(value, Quantity | Curve):
            for k, option in enumerate(value.options):
                for amount, dose in self._on_treatment(option, place):
                    yield if_chosen(value, k, amount), dose
        elif isinstance(value, dict | Once | During):
            raise InputError(
                f"{place} has {value!r} inside hs.during, which takes an amount a year, or "
                "doses as hs.once(price, at=times). To limit it to one state, write "
                "{state: hs.during(...)}."
            )
        else:
            yield as_quantity(value, place), None
