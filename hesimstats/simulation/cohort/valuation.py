"""The value of each term over a window of cycles, for any model that can give a `Trace`."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from hesimstats._kernels.cycles import weighted_sum
from hesimstats.quantities.algebra import ONE
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import TIME, Scope, along
from hesimstats.simulation.cohort.block import Block, on_grid
from hesimstats.simulation.cohort.cycles import Points, Window
from hesimstats.simulation.cohort.tunnels import uses_history
from hesimstats.simulation.discount import Discount
from hesimstats.simulation.results import ordered_sum
from hesimstats.simulation.terms import Flow, Moment, Move, Overlay, Term


class Trace(Protocol):
    """Where a block's patients are during one window.

    Every series lies on the grid (draw, strategy, patient, time). If asked for ``by_tunnel``, that
    of a state with tunnels has them as a further first axis.
    """

    def occupancy(self, state: int, by_tunnel: bool, times: np.ndarray | None) -> np.ndarray:
        """Return the share in a state, at the window's boundaries or at some times within it."""

    def flows(self, move: Move, by_tunnel: bool) -> Iterator[np.ndarray]:
        """Yield the shares that make a move in each cycle, from each origin."""


class Valuation:
    """Multiplies a trace by values, corrections and discount factors.

    Parameters
    ----------
    known : dict
        Holds the weights that no parameter changes, for any later blocks in the same window.
    """

    def __init__(
        self, block: Block, window: Window, trace: Trace, discount: Discount, known: dict[Any, Any]
    ) -> None:
        self.block, self.window, self.trace, self.discount = block, window, trace, discount
        self._known = known
        self._memo: dict[Any, Any] = {}

    def _once(self, key: Hashable, work: Callable[[], Any], shared: bool = False) -> Any:
        memo = self._known if shared else self._memo
        if key not in memo:
            memo[key] = work()
        return memo[key]

    def _bookings(self, term: Term, by_tunnel: bool) -> Iterator[tuple[int, np.ndarray, tuple]]:
        """Yield the state, the series and the points of each part of a term."""
        if isinstance(term, Move):
            for series in self.trace.flows(term, by_tunnel):
                yield term.state, series, (self.window.moves[term.corrected],)
            return
        assert isinstance(term, Flow | Moment | Overlay)
        points, times = tuple(self.window.ends), None
        if not isinstance(term, Flow) and term.times is not None:
            due = self.window.moments(term.times, term.corrected)
            if due is None:
                return
            points, times = (due,), due.time
        if not points:
            return
        if isinstance(term, Overlay):
            treated = self._once(term, partial(self._on_treatment, term, times))
            yield from ((state, series, points) for state, series in treated.items())
        else:
            key = term.state, by_tunnel, id(times)
            share = partial(self.trace.occupancy, term.state, by_tunnel, times)
            yield term.state, self._once(key, share), points

    def _on_treatment(self, term: Overlay, times: np.ndarray | None) -> dict[int, np.ndarray]:
        shares = {state: self.trace.occupancy(state, False, times) for state in term.states}
        at = along(TIME, self.window.times if times is None else times)
        treated = np.exp(-term.curve._cumhaz(self.block.scope, at, 0.0))
        present = sum(shares.values())
        part = np.minimum(treated, present) / np.where(present > 0, present, 1.0)
        return {state: np.ascontiguousarray(share * part) for state, share in shares.items()}

    def _discounted(self, points: Points, kind: str | None) -> np.ndarray:
        """Return the weights of some points times their discount factors."""

        def work() -> np.ndarray:
            weights = along(TIME, points.weights)
            if kind is None:
                return weights
            return weights * self.discount._factor(self.block.scope, kind, along(TIME, points.time))

        return self._once((points, kind), work, "draw" not in self.discount._needs)

    def _weights(
        self, term: Term, varying: Quantity, series: np.ndarray, points: Points, kind: str | None
    ) -> np.ndarray:
        weights = self._discounted(points, kind)
        if varying is ONE:
            return weights

        def checked(scope: Scope) -> np.ndarray:
            return term.checked(scope, scope(varying))

        return weights * self.block.read(checked, points, len(series) if series.ndim > 4 else 0)

    def _total(
        self, term: Term, varying: Quantity, series: np.ndarray, every: tuple, kind: str | None
    ) -> np.ndarray:
        def joined() -> np.ndarray:
            parts = [self._weights(term, varying, series, points, kind) for points in every]
            shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            weights = np.zeros((*shape, series.shape[-1]))
            for points, part in zip(every, parts, strict=True):
                weights[..., points.columns] += part
            return weights

        def work() -> tuple[np.ndarray, np.ndarray]:
            plain = varying is ONE and "draw" not in self.discount._needs
            weights = self._once((every, kind), joined, shared=True) if plain else joined()
            return weighted_sum(series, weights), series  # Holding it keeps its id unique.

        return self._once((id(series), id(varying), every, kind), work)[0]

    def _parts(self, term: Term, factors: list) -> Iterator[tuple[np.ndarray, Quantity, Any]]:
        scope = self.block.scope
        for fixed, varying in factors:
            amount = on_grid(term.checked(scope, scope(fixed)))
            for booking in self._bookings(term, uses_history(varying)):
                yield amount, varying, booking

    def totals(
        self, term: Term, factors: list, kinds: tuple
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield a state, a position in ``kinds`` and a total so discounted, for each part."""
        for amount, varying, (state, series, every) in self._parts(term, factors):
            for position, kind in enumerate(kinds):
                yield state, position, amount * self._total(term, varying, series, every, kind)

    def by_cycle(self, term: Term, factors: list, kinds: tuple) -> Iterator[tuple[int, np.ndarray]]:
        """Yield a position in ``kinds`` and the amounts in each cycle, for each part."""
        for amount, varying, (_, series, every) in self._parts(term, factors):
            for position, kind in enumerate(kinds):
                for points in every:
                    weights = self._weights(term, varying, series, points, kind)
                    each = series[..., points.columns] * weights
                    each = ordered_sum(each, 0) if each.ndim > 4 else each
                    yield position, amount * self._in_cycles(each, points)

    def _in_cycles(self, values: np.ndarray, points: Points) -> np.ndarray:
        cycle = points.cycle - self.window.start
        if np.array_equal(cycle, np.arange(self.window.count)):
            return values
        gathered = np.zeros((*values.shape[:-1], self.window.count))
        np.add.at(gathered, (..., cycle), values)
        return gathered
