"""Time on treatment: the lower of its curve and the simulated share alive, for each patient.

One path is alive or dead, so a patient's share alive has to come from many. Patients who have too
few paths of their own are pooled within their group, and the cap applies to the pool.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hesimstats.quantities.algebra import jumps
from hesimstats.quantities.node import columns_in
from hesimstats.quantities.scope import DRAW, TIME, Scope, along
from hesimstats.simulation.individual.ledger import Ledger
from hesimstats.simulation.individual.quadrature import gauss, grid
from hesimstats.simulation.individual.roster import Block, Section
from hesimstats.simulation.individual.stays import Stays, reached, running_total
from hesimstats.simulation.terms import Overlay

ENOUGH_PATHS = 250
_MOST_VALUES = 1_000_000
# More jumps than this differ from patient to patient, so their errors on the grid average out.
_MOST_JUMPS = 100
# The share of time on treatment that the cap may take from a pool before the user is told.
_NOTICEABLE = 0.02


class _Pools:
    """The pools of a section. A member is the paths of one profile in one pool."""

    def __init__(self, section: Section, term: Overlay) -> None:
        model = section.model
        columns = columns_in([model._arguments["transitions"], model._start, term.curve])
        columns += [] if model._max_age is None else [model._arguments["age"]]
        kind = model._population.profiles(columns, by_group=True)[1][section.patient]
        alone = np.bincount(kind)[kind] >= ENOUGH_PATHS
        label = section.group * (kind.max() + 2) + np.where(alone, kind + 1, 0)
        _, example, self.of_path = np.unique(label, return_index=True, return_inverse=True)
        self.count, self.group = len(example), section.group[example]
        self.is_mixed = np.bincount(self.of_path, kind != kind[example][self.of_path]) > 0
        members, member = np.unique(
            self.of_path * section.profiles + section.profile, return_inverse=True
        )
        pool, self.profile = np.divmod(members, section.profiles)
        self.weight = np.bincount(member, section.weight)[:, None]
        self.first = np.searchsorted(pool, np.arange(self.count))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Return each pool's weighted sum of values by (draw, strategy, profile, time)."""
        if values.shape[2] == 1:
            return values * np.add.reduceat(self.weight, self.first)
        return np.add.reduceat(values[:, :, self.profile] * self.weight, self.first, axis=2)


def value_overlay(ledger: Ledger, stays: Stays, term: Overlay, step: float) -> None:
    """Book an amount that is paid while on treatment."""
    block = ledger.block
    if id(term) not in block.section.memo:
        block.section.memo[id(term)] = _Pools(block.section, term)
    pools = block.section.memo[id(term)]
    stays = stays.take(np.flatnonzero(np.isin(stays.state, term.states)))
    if len(stays.stop) == 0:
        return
    last = min(stays.stop.max(), block.section.end)
    for rows in _batches(block, term, len(grid(last, step)) * 3):
        part = Block(block.section, block.values[rows], block.draws[rows], block.keys[rows])
        part.scope.flags = block.scope.flags
        own = stays.take(np.flatnonzero((stays.draw >= rows.start) & (stays.draw < rows.stop)))
        times, lengths = _nodes(part, term, last, step, ledger.starts)
        paid = _paid(part, pools, own._replace(draw=own.draw - rows.start), term, times)
        _book(ledger, rows, pools, term, paid * lengths, times)


def _batches(block: Block, term: Overlay, times: int) -> Iterator[slice]:
    """Yield runs of draws that fit in memory, and that can share a grid."""
    end = min(block.section.end, 200.0)
    cuts = [] if term.times is not None else _jumps(block.scope, term, end)
    if any(block.on_grid(cut).shape[0] > 1 for cut in cuts):
        size = 1
    else:
        times = times if term.times is None else len(term.times)
        size = max(1, _MOST_VALUES // (block.shape[1] * block.section.profiles * times))
    return (slice(first, first + size) for first in range(0, block.shape[0], size))


def _jumps(scope: Scope, term: Overlay, end: float) -> list[np.ndarray]:
    return [*jumps(term.amount, scope, 0.0, end), *term.curve._breaks(scope, 0.0, end)]


def _nodes(block: Block, term: Overlay, last: float, step: float, starts: Any) -> tuple[Any, Any]:
    """Return the times at which the amount is read, and the years that each stands for."""
    if term.times is not None:
        return term.times, 1.0
    edges = np.minimum(grid(last, step), block.section.end)
    found = [np.unique(cut) for cut in _jumps(block.scope, term, edges[-1])]
    cuts = [cut for cut in found if len(cut) <= _MOST_JUMPS]
    cuts += [each.starts for each in block.schedules.values()] + (
        [] if starts is None else [starts]
    )
    edges = np.unique(np.minimum(np.concatenate([edges, *cuts]), edges[-1]))
    nodes, weights = gauss(3)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def _paid(block: Block, pools: _Pools, stays: Stays, term: Overlay, times: Any) -> np.ndarray:
    """Return the weighted amount by (draw, strategy, pool, the term's state, time)."""
    shape = (*block.shape[:2], pools.count, len(term.states))
    place = np.searchsorted(term.states, stays.state)
    cell = np.ravel_multi_index(
        (stays.draw, stays.strategy, pools.of_path[stays.path], place), shape
    )
    weight = block.section.weight[stays.path]
    present = running_total(int(np.prod(shape)), len(times), cell, *stays.covering(times), weight)
    present = present.reshape(*shape, len(times))
    scope = block.scope.at(time=along(TIME, times))
    amount = term.checked(scope, scope(term.amount)) * np.ones((1, 1, 1, len(times)))
    # The curve need not be known once treatment has stopped, or everyone has died.
    due = np.flatnonzero(amount.any(axis=(0, 1, 2)) & present.any(axis=(0, 1, 2, 3)))
    paid = np.zeros(present.shape)
    if len(due):
        treated = np.exp(-term.curve._cumhaz(block.scope, along(TIME, times[due]), 0.0))
        alive, on = present[..., due].sum(axis=3), pools.summed(treated)
        larger = np.maximum(np.maximum(alive, on), np.finfo(float).tiny)
        each = pools.summed(treated * amount[..., due]) / larger
        paid[..., due] = present[..., due] * each[:, :, :, None]
        _flag_pooling(block.scope, term, pools, np.broadcast_to(on, alive.shape), alive)
    return paid


def _flag_pooling(
    scope: Scope, term: Overlay, pools: _Pools, on: np.ndarray, alive: np.ndarray
) -> None:
    lost = np.maximum(on - alive, 0.0)[:, :, pools.is_mixed].sum(axis=(2, 3), keepdims=True)
    scope.flag(
        f"In {term.place}, time on treatment is capped by the share alive in {{share}}. With so "
        "few paths for each patient, the cap is applied to unlike patients together, which can "
        f"overstate it. For each patient's own cap, use replicates={ENOUGH_PATHS} or solve().",
        lost > _NOTICEABLE * on.sum(axis=(2, 3), keepdims=True),
    )


def _book(
    ledger: Ledger, rows: slice, pools: _Pools, term: Overlay, paid: np.ndarray, times: np.ndarray
) -> None:
    if len(times) == 0:
        return
    draws = along(DRAW, np.arange(ledger.cells[0])[rows])[..., None]
    grouped = np.add.reduceat(
        paid, np.searchsorted(pools.group, np.arange(ledger.cells[2])), axis=2
    )
    for k, schedule in enumerate(ledger.schedules(term)):
        worth = grouped * schedule.factor(draws, times)
        # A running sum, so that the zeros after a draw's last death do not change its rounding.
        ledger.amounts[rows, ..., term.measure, k][..., term.states] += worth.cumsum(-1)[..., -1]
        if ledger.starts is not None:
            intervals, first = np.unique(ledger.interval(reached(times)), return_index=True)
            sums = np.add.reduceat(worth.sum(axis=3), first, axis=-1)
            ledger.timed[rows, ..., term.measure, k][..., intervals] += sums
