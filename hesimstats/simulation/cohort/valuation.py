"""The total of each reward over a window of cycles, for any model that can give a `Trace`.

A total is the sum over time of occupancy × amount × correction × discount factor. The amount is
split first, so that no array has every axis. Take an uncertain utility times an age adjustment:
the adjustment, the correction and the discount factor make weights over (patient, time); occupancy
is summed with those; and only then is each draw's sum multiplied by its utility. If nothing in the
amount varies with time, the weights are the same for everyone, and the trace sums as it goes.
A factor that varies by time in state alone is applied by the trace too, as it adds up the tunnels.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from hesimstats._kernels.cycles import weighted_sum
from hesimstats.quantities.algebra import ONE, separate
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import TIME, Scope, along
from hesimstats.quantities.share import share_keys
from hesimstats.simulation.cohort.block import Block, Grid
from hesimstats.simulation.cohort.cycles import Points, Times, Window
from hesimstats.simulation.results.layout import ordered_sum
from hesimstats.simulation.spec.discount import Discount
from hesimstats.simulation.spec.rewards import (
    StateReward,
    Term,
    TimedReward,
    TimeOnTreatment,
    TransitionReward,
    uses_history,
)


class Product(NamedTuple):
    """One of the products that sum to a reward's amount."""

    fixed: Quantity
    varying: Quantity
    by_stay: Quantity = ONE  # It changes with the time in state, and with no other clock.


Factors = list[Product]


def factors_of(reward: Term, has_tunnels: bool) -> Factors:
    """Return a reward's amount, split into what varies with time and what does not."""
    others = {"time", "entry_time"} | share_keys(reward.amount)
    products = []
    for fixed, varying in separate(reward.amount, others | {"time_in_state"}):
        pairs = separate(varying, {"time_in_state"})
        is_apart = all(others.isdisjoint(x._needs) and not uses_history(rest) for rest, x in pairs)
        if has_tunnels and is_apart and isinstance(reward, StateReward):
            products += [Product(fixed, rest, by_stay) for rest, by_stay in pairs]
        else:
            products.append(Product(fixed, varying))
    return products


class Demand(NamedTuple):
    """What will be asked of a trace, so that it need store no more."""

    # By state and kind of discounting, weights on the boundaries that are the same for all cells.
    sums: dict[tuple[int, str | None], Times]
    # The states whose occupancy is wanted at every time.
    series: frozenset[int]
    # The times in the window, other than boundaries, at which any occupancy is wanted; sorted.
    between: Times
    # The factors by time in state with which a state's tunnels are to be added up.
    weighted: Sequence[tuple[StateReward, Quantity]]


def is_plain(reward: Term, product: Product, discount: Discount) -> bool:
    """Return whether a part of a reward needs only one of the sums of a `Demand`."""
    is_steady = not (product.varying._needs or product.by_stay._needs)
    return isinstance(reward, StateReward) and is_steady and "draw" not in discount._needs


def plain_weights(window: Window, discount: Discount, scope: Scope, kind: str | None) -> Times:
    """Return what an amount of 1 a year is worth, for each share present at each boundary."""
    weights = np.zeros(window.count + 1)
    for points in window.ends:
        weights[points.columns] += points.weights * discount._factor(scope, kind, points.time)
    return weights


class Trace(Protocol):
    """Where a block's patients are during one window.

    Every series lies on the grid (draw, strategy, patient, time). If asked for ``by_tunnel``, that
    of a state with tunnels has them as a further first axis.
    """

    # By state and the id of a factor, the weighted sums of tunnels that were demanded.
    weighted: dict[tuple[int, int], Grid]

    def occupancy(self, state: int, by_tunnel: bool, times: Times | None) -> Grid:
        """Return the share in a state, at the window's boundaries or at some times within it."""

    def summed(self, state: int, kind: str | None) -> Grid:
        """Return one of the sums that were demanded."""

    def flows(self, move: TransitionReward, by_tunnel: bool) -> Iterator[Grid]:
        """Yield the shares that make a move in each cycle, from each origin."""


class Valuation:
    """Multiplies a trace by values, corrections and discount factors."""

    def __init__(self, block: Block, window: Window, trace: Trace, discount: Discount) -> None:
        self.block, self.window, self.trace, self.discount = block, window, trace, discount
        self._memo: dict[Any, Any] = {}

    def _once(self, key: Hashable, work: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = work()
        return self._memo[key]

    def _paid_to(
        self, reward: Term, product: Product
    ) -> Iterator[tuple[int, Grid, Sequence[Points]]]:
        """Yield each state that a reward is booked to, the shares paid, and when it is read."""
        by_tunnel = uses_history(product.varying)
        if isinstance(reward, TransitionReward):
            for series in self.trace.flows(reward, by_tunnel):
                yield reward.state, series, (self.window.moves[reward.corrected],)
            return
        assert isinstance(reward, StateReward | TimedReward | TimeOnTreatment)
        points, times = tuple(self.window.ends), None
        if not isinstance(reward, StateReward) and reward.times is not None:
            due = self.window.moments(reward.times, reward.corrected)
            if due is None:
                return
            points, times = (due,), due.time
        if not points:
            return
        if isinstance(reward, TimeOnTreatment):
            treated = self._once(
                (reward.curve, reward.states, id(times)), partial(self._on_treatment, reward, times)
            )
            yield from ((state, series, points) for state, series in treated.items())
        elif product.by_stay._needs:
            yield reward.state, self.trace.weighted[reward.state, id(product.by_stay)], points
        else:
            key = reward.state, by_tunnel, id(times)
            share = partial(self.trace.occupancy, reward.state, by_tunnel, times)
            yield reward.state, self._once(key, share), points

    def _on_treatment(self, reward: TimeOnTreatment, times: Times | None) -> dict[int, Grid]:
        shares = {state: self.trace.occupancy(state, False, times) for state in reward.states}
        at = along(TIME, self.window.times if times is None else times)
        treated = np.exp(-reward.curve._cumhaz(self.block.scope, at, 0.0))
        present = sum(shares.values())
        part = np.minimum(treated, present) / np.where(present > 0, present, 1.0)
        return {state: np.ascontiguousarray(share * part) for state, share in shares.items()}

    def _weights(
        self, reward: Term, varying: Quantity, series: Grid, points: Points, kind: str | None
    ) -> Grid:
        """Return the value times the correction times the discount factor."""

        def discounted() -> Grid:
            factors = self.discount._factor(self.block.scope, kind, along(TIME, points.time))
            return along(TIME, points.weights) * factors

        def checked(scope: Scope) -> Grid:
            return reward.checked(scope, scope(varying))

        weights = self._once((points, kind), discounted)
        if not varying._needs:
            return weights
        return weights * self.block.read(checked, points, len(series) if series.ndim > 4 else 0)

    def _total(
        self,
        reward: Term,
        varying: Quantity,
        series: Grid,
        every: Sequence[Points],
        kind: str | None,
    ) -> Grid:
        def work() -> tuple[Grid, Grid]:
            parts = [self._weights(reward, varying, series, points, kind) for points in every]
            shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            weights = np.zeros((*shape, series.shape[-1]))
            for points, part in zip(every, parts, strict=True):
                weights[..., points.columns] += part
            return weighted_sum(series, weights), series  # Holding it keeps its id unique.

        return self._once((id(series), id(varying), every, kind), work)[0]

    def _amount(self, reward: Term, fixed: Quantity) -> Grid:
        return reward.checked(self.block.scope, self.block.scope(fixed))

    def totals(
        self, reward: Term, factors: Factors, kind: str | None
    ) -> Iterator[tuple[int, Grid]]:
        """Yield the state and the total of each part of a reward, given its `factors_of`."""
        for product in factors:
            amount, varying = self._amount(reward, product.fixed), product.varying
            if isinstance(reward, StateReward) and is_plain(reward, product, self.discount):
                yield reward.state, amount * self.trace.summed(reward.state, kind)
                continue
            for state, series, every in self._paid_to(reward, product):
                yield state, amount * self._total(reward, varying, series, every, kind)

    def by_cycle(self, reward: Term, factors: Factors, kind: str | None) -> Iterator[Grid]:
        """Yield the amounts in each cycle, for each part of a reward."""
        for product in factors:
            amount, varying = self._amount(reward, product.fixed), product.varying
            for _, series, every in self._paid_to(reward, product):
                for points in every:
                    weights = self._weights(reward, varying, series, points, kind)
                    each = series[..., points.columns] * weights
                    each = ordered_sum(each, 0) if each.ndim > 4 else each
                    yield amount * self._in_cycles(each, points)

    def _in_cycles(self, values: Grid, points: Points) -> Grid:
        cycle = points.cycle - self.window.start
        if np.array_equal(cycle, np.arange(self.window.count)):
            return values
        gathered = np.zeros((*values.shape[:-1], self.window.count))
        np.add.at(gathered.T, cycle, values.T)
        return gathered
