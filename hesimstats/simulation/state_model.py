"""What the models with states and time share."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hesimstats.errors import InputError, listing, quoted
from hesimstats.quantities.algebra import is_zero
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.node import columns_in
from hesimstats.quantities.quantity import as_number
from hesimstats.simulation.model import Model
from hesimstats.simulation.results.layout import Layout
from hesimstats.simulation.results.outcomes import Outcomes
from hesimstats.simulation.review.subject import Subject
from hesimstats.simulation.review.table_ends import cut_short
from hesimstats.simulation.spec.discount import as_discount
from hesimstats.simulation.spec.parse_values import read_values
from hesimstats.simulation.spec.rewards import Term, TransitionReward
from hesimstats.simulation.spec.specification import Specification
from hesimstats.simulation.spec.spelling import check_spelling
from hesimstats.simulation.spec.states import States, read_start, require_clocks
from hesimstats.simulation.verification import Check, highest_utility, state_checks

# Well clear of 1, which an age adjustment or a normal draw may pass.
_IMPLAUSIBLE_UTILITY = 2.0


class StateModel(Model):
    """A model in which patients move between states over time.

    After ``super().__init__(**arguments)``, a subclass reads its transitions and calls `_define`.
    """

    _table_ends: list[Finding] | None = None  # Looked for in the first run.

    def _define(
        self,
        names: Sequence[Any],
        moves: Iterable[tuple[Any, Any]],
        horizon: float | None,
        alive: Any = None,
    ) -> None:
        """Set the states, the start shares, the discounting and the terms of every value."""
        given = self._arguments
        self._states = States(names, moves, alive or given.get("alive"))
        self._horizon = horizon
        self._discount = as_discount(given["discount"])
        self._check_levels("state", self._states.names)
        self._start = read_start(
            given.get("start"),
            self._states,
            [*self._population.patients, *self._population.strategies],
        )
        self._columns = sorted({*self._columns, *columns_in(self._start)})
        self._population.require(self._columns)
        starting = {k for k, share in enumerate(self._start) if not is_zero(share)}
        check_spelling(self._states, starting)
        self._measures, terms = read_values(self._states, starting, horizon, given, self._note)
        self._terms = [term for term in terms if self._can_pay(term)]

    def _specification(self) -> Specification:
        return Specification(
            population=self._population,
            parameters=self._parameter_table,
            columns=self._columns,
            states=self._states,
            start=self._start,
            discount=self._discount,
            horizon=np.inf if self._horizon is None else self._horizon,
            measures=self._measures,
            rewards=self._terms,
        )

    def _can_pay(self, term: Term) -> bool:
        """Return whether a term can ever be paid, and refuse one that this model cannot value."""
        states = self._states
        if isinstance(term, TransitionReward) and not states.can_move(term.leaving, term.entering):
            self._note(
                f"{term.place} is never paid: the model has no move {self._describe(term)}. "
                "Starting or staying in a state is not entering it; for an amount at the start, "
                "use hs.once(amount, at=0).",
                "no_effect",
            )
            return False
        require_clocks(term.amount, states, term.stay, term.place)
        return True

    def _describe(self, move: TransitionReward) -> str:
        ends = (("leaving", move.leaving), ("entering", move.entering))
        names = self._states.names
        return " and ".join(f"{how} {quoted(names[k])}" for how, k in ends if k is not None)

    def _simulate(self, draws: Any, seed: int | None, **settings: Any) -> Outcomes:
        outcomes = super()._simulate(draws, seed, **settings)
        highest, state = highest_utility(outcomes._tallies.amounts)
        is_explained = any(finding.key == "utility" for finding in self._record.findings)
        if highest > _IMPLAUSIBLE_UTILITY and not is_explained:
            message = (
                f"The utility in {quoted(self.states[state])} averages {highest:.4g}, where full "
                "health is 1. If it is a percentage, divide it by 100; a list of values is summed."
            )
            key = repr(self._arguments["utility"])
            self._record.tell_of_run([Finding(message, "utility_scale", key)])
        if self._table_ends is None:
            subject = Subject(self._arguments, self._spec)
            self._table_ends = cut_short(subject, lambda given: self._life_years(given, settings))
        self._record.tell_of_run(self._table_ends)
        return outcomes

    def _life_years(self, arguments: dict[str, Any], settings: dict[str, Any]) -> np.ndarray:
        """Return each strategy's life-years in the base case of a variation, warning of nothing."""
        twin = self._silenced()._rebuilt(arguments, self._parameter_table.names)
        options = {key: value for key, value in settings.items() if key != "precision"}
        base = twin._run(twin._parameter_table.base(), **options)
        return base.totals(discounted=False)["life_years"].to_numpy()

    def _checks(self) -> Iterator[Check]:
        return state_checks(self)

    def _present(self, key: str) -> list[Any]:
        if key == "state":
            return [self._states.names[k] for k in self._states.living]
        return super()._present(key)

    @property
    def states(self) -> list[Any]:
        """The names of the states."""
        return list(self._states.names)

    def _conventions(self) -> list[str]:
        """Return the sentences on what was assumed that every summary ends with."""
        horizon = "lifetime" if self._horizon is None else f"{self._horizon:.6g} years"
        dead = [self._states.names[k] for k in self._states.dead]
        return [
            f"Horizon: {horizon}. Discounting: {self._discount._describe()}.",
            f"Dead state{'s' * (len(dead) != 1)}: {listing(dead, most=len(dead)) or 'none'}.",
        ]

    def _survival_curves(self) -> dict[Any, tuple[int, ...]]:
        """Return the states that make up each curve of ``Outcomes.survival``."""
        return {"overall": self._states.living}

    def _layout(self) -> Layout:
        return Layout.of(
            self._population,
            self._measures,
            self._conventions(),
            self._states.names,
            self._survival_curves(),
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the state diagram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw it.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.1}}, strategies=["A"], horizon=5, discount=0)
        >>> ax = model.plot()
        """
        from hesimstats.plotting.diagram import plot_diagram

        names = self._states.names
        dead, events = [names[k] for k in self._states.dead], self._arguments.get("events") or ()
        return plot_diagram(names, self._arrows(), dead, list(events), ax=ax)

    def _arrows(self) -> list[tuple[Any, Any]]:
        names = self._states.names
        return [(names[a], names[b]) for a, b in self._states.moves]


def as_years(value: Any, what: str) -> float:
    """Return a length of time that must be above 0."""
    years = as_number(value, what)
    if years <= 0:
        raise InputError(f"{what} is {years:g}; it must be a number of years above 0.")
    return years
