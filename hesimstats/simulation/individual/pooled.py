"""Time on treatment in states that can be entered later, from the simulated share in them.

One path is alive or dead, so that share cannot come from the patient's own path. It is counted at
the nodes of a grid, over many paths, and patients who have too few of their own are pooled within
their group. `treatment_plan` turns to the solver where this would be biased.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from hesimstats._memory import require_memory
from hesimstats.curves.functions import CurveFunction
from hesimstats.quantities import variables
from hesimstats.quantities.algebra import ONE, ZERO, is_zero
from hesimstats.quantities.breaks import jumps
from hesimstats.quantities.node import Node, columns_in
from hesimstats.quantities.primitives import Search, Table
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.individual.paths import Block, Floats, PathChunk
from hesimstats.simulation.individual.race import Ending
from hesimstats.simulation.individual.sketch import at_many_times
from hesimstats.simulation.individual.stays import Stays
from hesimstats.simulation.individual.treatment import FOREVER, last_due
from hesimstats.simulation.individual.valuation import Accumulator
from hesimstats.simulation.individual.writer import StayWriter, reached
from hesimstats.simulation.spec.rewards import TimeOnTreatment

ENOUGH_PATHS = 250
# With no end to the model, jumps are looked for, and the grid is even, for this many years.
LIFETIME = 200.0
# More jumps than this differ from patient to patient, so their errors on the grid average out.
_MOST_JUMPS = 100
# The share of time on treatment that the cap may take from a pool before the user is told.
_NOTICEABLE = 0.02
# With more kinds of patient than this for each pool, a treatment's curve is read from a sketch.
MANY_CURVES = 20
_ALL = np.ones((1, 1, 1, 1))
TINY = np.finfo(float).tiny
# Gauss-Legendre on [0, 1], and the part of each node's weight that lies before a point.
NODES, WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
_PART_BEFORE = polynomial.polyint(np.linalg.inv(polynomial.polyvander(NODES, 2))) / WEIGHTS


def grid(end: float, step: float) -> Floats:
    """Return edges from 0 to beyond `end`, a step apart for a lifetime and then ever wider."""
    count = min(int(end / step) + 1, int(LIFETIME / step) + 1)
    require_memory(400 * count, f"A step of {step:.3g} years", "Give a larger step=.")
    even = step * np.arange(count + 1)
    further = int(np.ceil(np.log(max(end / even[-1], 1.0)) * count)) + (end >= even[-1])
    return np.concatenate([even, even[-1] * np.exp(np.arange(1, further + 1) / count)])


class Pools:
    """The pools of a chunk, in the order of their groups.

    Attributes
    ----------
    kinds : (patient,)
        Patients of one kind have the same curves.
    of_path : (path,)
    group, place, kind, is_mixed : (pool,)
        `place` counts within the group.
    """

    def __init__(self, chunk: PathChunk, term: TimeOnTreatment) -> None:
        spec, self.chunk = chunk.spec, chunk
        columns = columns_in(
            [spec.curves, spec.start, spec.events, spec.attributes.starts, term.curve]
        )
        alike = spec.population.profiles(columns, by_group=True)[1]
        self.kinds = pd.factorize(alike * len(alike) + pd.factorize(spec.years_left)[0])[0]
        kind = self.kinds[chunk.patient]
        alone = np.bincount(kind)[kind] >= ENOUGH_PATHS
        label = chunk.group * (kind.max() + 2) + np.where(alone, kind + 1, 0)
        _, example, self.of_path = np.unique(label, return_index=True, return_inverse=True)
        self.group, self.kind = chunk.group[example], kind[example]
        self.place = np.arange(len(example)) - np.searchsorted(self.group, self.group)
        self.is_mixed = np.bincount(self.of_path, kind != self.kind[self.of_path]) > 0
        curves = len(spec.population.profiles(columns_in(term.curve))[0])
        self.is_sketched = curves > MANY_CURVES * len(example)
        self.summed = chunk.summer(self.of_path)


class Nodes(NamedTuple):
    """Where a term is read, with a row for each draw or one for all.

    `lengths` has the years that each time stands for. A cell between `edges` has three nodes.
    """

    times: Floats
    lengths: Floats
    edges: Floats | None


class Shares(NamedTuple):
    """Weighted sums by (draw, strategy, pool, node), at the nodes where anything is `due`."""

    due: Any
    present: Floats  # It has the states before the nodes.
    on: Floats  # On the treatment's curve, before the cap.
    paid: Floats  # What those would be paid.


class _RunTable(Node):
    """A table that each run puts in its scope."""

    def __init__(self, key: str) -> None:
        self.key = key

    @property
    def _needs(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({self.key})

    def _evaluate(self, scope: Scope) -> Any:
        return scope.leaf(self.key)


class Pooled:
    """One term of a run.

    Attributes
    ----------
    finer : (edge,)
        Further edges, where the base case changes too quickly for the step.
    watched : bool
        Whether to flag draws in which a pool is capped.
    """

    def __init__(self, term: TimeOnTreatment, name: str, step: float) -> None:
        self.term, self.name, self.step = term, name, step
        self.finer, self.watched = np.zeros(0), False
        self._survival = CurveFunction(term.curve, "survival", variables.time)

    def write(self, writer: StayWriter, ending: Ending) -> None:
        """Write the count of those present into the routine of one of its states."""
        assert writer.state is not None
        table, row, entry = _RunTable(self.name), writer.given("draw", 0), writer.stay.entry
        origin = writer.given((self.name, "pool"))
        origin += self.term.states.index(writer.state) * writer.given((self.name, "width"), 0)
        account = writer.new_account(None, self.name)
        for sign, time in ((-1.0, entry), (1.0, ending.until)):
            node = ZERO if is_zero(time) else Search(table, time, row, inclusive=False)
            writer.effects.append(writer(writer.tally(account, ONE, sign, origin + node)))

    def pools(self, chunk: PathChunk) -> Pools:
        """Return a chunk's pools."""
        if self not in chunk.memo:
            chunk.memo[self] = Pools(chunk, self.term)
        return chunk.memo[self]

    def needs_stays(self, block: Block) -> bool:
        """Return whether the grid has to be fitted to a first walk of the paths."""
        is_long = block.chunk.end > LIFETIME and last_due(self.term, block.scope) > LIFETIME
        return self.term.times is None and (block.graph.has_fixed_times or is_long)

    def nodes(self, block: Block, stays: Stays | None) -> Nodes:
        """Return a block's nodes. Each draw's are its own, but for cells that count for nothing."""
        term, end = self.term, block.chunk.end
        if term.times is not None:
            return Nodes(term.times[None], np.ones((1, len(term.times))), None)
        last, looked = min(end, last_due(term, block.scope), FOREVER), min(end, LIFETIME)
        cuts = [*jumps(term.amount, block.scope, 0.0, looked), block.chunk.limits[None, None]]
        cuts += term.curve._breaks(block.scope, 0.0, min(last, looked))
        rows = [_few_distinct(block.on_grid(cut)) for cut in cuts]
        if stays is not None:
            stays = stays.take(np.isin(stays.state, term.states))
            last = min(last, stays.stop.max(initial=0.0))
            rows += [_common_moments(stays, block.shape[0])] * block.graph.has_fixed_times
        even = np.minimum(grid(last, self.step), end)
        changes = [block.spec.discount._pieces(block.scope, x)[0] for x in ("costs", "effects")]
        rows += [np.concatenate([even, self.finer, *changes])[None]]
        count = max(map(len, rows))
        edges = np.hstack([np.broadcast_to(row, (count, row.shape[1])) for row in rows])
        edges = np.sort(np.minimum(edges, even[-1]), axis=1)
        edges = edges[:, np.diff(edges, prepend=-1.0).any(axis=0)]
        widths = np.diff(edges)[..., None]
        times = edges[:, :-1, None] + widths * NODES
        return Nodes(times.reshape(count, -1), (widths * WEIGHTS).reshape(count, -1), edges)

    def extras(self, block: Block, nodes: Nodes) -> dict[Hashable, Any]:
        """Return what its part of the routines needs: a table, two arrays and a count of bins."""
        pools, width = self.pools(block.chunk), nodes.times.shape[1] + 1
        each = len(self.term.states) * width
        return {
            (self.name, "table"): Table(
                np.hstack([reached(nodes.times), nodes.times[:, :1] + np.inf])
            ),
            (self.name, "pool"): pools.place[pools.of_path] * each,
            (self.name, "width"): width,
            (self.name, "bins"): (pools.place.max() + 1) * each,
        }

    def shares(
        self, block: Block, nodes: Nodes, accounts: Mapping[Hashable, Floats]
    ) -> Shares | None:
        """Return the pools' weights, or None if nothing is due."""
        term, pools = self.term, self.pools(block.chunk)
        shape = (*block.cells, -1, len(term.states), nodes.times.shape[1] + 1)
        changes = accounts[self.name].reshape(shape)[:, :, pools.group, pools.place]
        # From the end, so that what is empty there is exactly 0.
        present = np.cumsum(changes[..., :0:-1], axis=-1)[..., ::-1]
        seen = np.flatnonzero(present.any(axis=(0, 1, 2, 3)))
        scope = block.scope.at(time=nodes.times[:, None, None, seen])
        rate, lengths = term.checked(scope, scope(term.amount)), nodes.lengths[:, None, None, seen]
        rate = np.array(rate, ndmin=4)
        # Unless the rate differs by both, the patients' part and the times' are kept apart.
        each, amount = (_ALL, rate * lengths) if "time" in term.amount._needs else (rate, lengths)
        is_paid = np.asarray(amount.any(axis=2, keepdims=True) & each.any(axis=2, keepdims=True))
        is_due = is_paid.any(axis=(0, 1, 2))
        if not is_due.any():
            return None
        # The curve need not be known once treatment has stopped.
        due, amount = seen[is_due], amount[..., is_due]
        times = nodes.times[:, None, None, due]
        if len(times) > 1:
            times = times * is_paid[..., is_due].any(axis=1, keepdims=True)
        is_by_both = amount.shape[2] > 1
        sums = partial(self._on_curve, block, amount if is_by_both else each)
        if pools.is_sketched and not is_by_both:
            both = at_many_times(partial(sums, Scope.__call__), partial(sums, Scope.or_nan), times)
        else:
            both = sums(Scope.__call__, times)
        on, paid = np.split(both, 2, axis=2)
        return Shares(due, present[..., due], on, paid if is_by_both else paid * amount)

    def _on_curve(
        self, block: Block, rate: Floats, read: Callable[[Scope, Node], Any], times: Floats
    ) -> Floats:
        """Return each pool's weight on the curve and, as further pools, the same times a rate."""
        summed = self.pools(block.chunk).summed
        treated = read(block.scope.at(time=times), self._survival) * np.ones(times.shape)
        on = summed(treated)
        paid = on * rate if rate.shape[2] == 1 else summed(treated * rate)
        return np.concatenate(np.broadcast_arrays(on, paid), axis=2)

    def book(self, sums: Accumulator, nodes: Nodes, accounts: Mapping[Hashable, Floats]) -> None:
        """Add the term to a block's sums."""
        block, term = sums.block, self.term
        if (shares := self.shares(block, nodes, accounts)) is None:
            return
        pools, alive = self.pools(block.chunk), shares.present.sum(axis=3)
        each = shares.paid / np.maximum(np.maximum(alive, shares.on), TINY)
        groups = np.searchsorted(pools.group, np.arange(block.cells[2]))
        paid = np.add.reduceat(shares.present * each[:, :, :, None], groups, axis=2)
        times = nodes.times[:, None, None, shares.due]
        for column, kind in enumerate([block.spec.measures[term.measure].discounted_as, None]):
            worth = paid * block.spec.discount._factor(block.scope, kind, times)[:, :, :, None]
            # A running sum, so that zeros at times which only other draws need change no rounding.
            totals = worth.cumsum(axis=-1)[..., -1]
            sums.amounts[..., term.measure, column][..., term.states] += totals
            if sums.books.starts is not None:
                at_nodes = np.zeros((*block.cells, nodes.times.shape[1]))
                at_nodes[..., shares.due] = worth.sum(axis=3)
                sums.timed[..., term.measure, column] += _by_interval(
                    at_nodes, nodes, sums.books.starts
                )
        if self.watched:
            on = np.broadcast_to(shares.on, alive.shape) * (shares.paid != 0)
            lost = np.maximum(on - alive, 0.0)[:, :, pools.is_mixed].sum(axis=(2, 3), keepdims=True)
            block.scope.flag(
                f"In {term.place}, time on treatment is capped by the share alive in {{share}}. "
                "With so few paths for each patient, the cap is applied to unlike patients "
                "together, which can overstate it. For each patient's own cap, use "
                f"replicates={ENOUGH_PATHS} or solve().",
                lost > _NOTICEABLE * on.sum(axis=(2, 3), keepdims=True),
            )


def _few_distinct(cut: Floats) -> Floats:
    """Return each draw's distinct times, or none if there are many. Spare places hold 0."""
    rows = np.sort(np.minimum(cut.reshape(len(cut), -1), FOREVER), axis=1)
    is_new = np.diff(rows, prepend=-1.0) > 0
    rows = np.sort(rows * (is_new & (is_new.sum(axis=1, keepdims=True) <= _MOST_JUMPS)), axis=1)
    return rows[:, rows.any(axis=0)]


def _common_moments(stays: Stays, draws: int) -> Floats:
    """Return the times at which many of each draw's paths move at once."""
    found = np.zeros((draws, 4 * _MOST_JUMPS))
    bounds = np.searchsorted(stays.draw, np.arange(draws + 1))
    for draw, (a, b) in enumerate(pairwise(bounds)):
        moments, counts = np.unique([stays.start[a:b], stays.stop[a:b]], return_counts=True)
        common = moments[counts * 2 * _MOST_JUMPS > b - a]
        found[draw, : len(common)] = common
    return found[:, found.any(axis=0)]


def _by_interval(paid: Floats, nodes: Nodes, starts: Floats) -> Floats:
    """Share out amounts by (draw, strategy, group, node) among intervals, keeping their sum."""
    running = np.concatenate([np.zeros_like(paid[..., :1]), paid.cumsum(axis=-1)], axis=-1)
    if nodes.edges is None:
        before = running[..., np.searchsorted(reached(nodes.times[0]), starts)]
        return np.diff(before, append=running[..., -1:])
    # An interval may start inside a cell, whose three nodes then stand for a parabola.
    cell = np.array([np.searchsorted(row[1:-1], starts, side="right") for row in nodes.edges])
    low, high = (np.take_along_axis(nodes.edges, cell + k, axis=1) for k in (0, 1))
    parts = polynomial.polyval(
        np.clip((starts - low) / np.maximum(high - low, 1e-100), 0, 1), _PART_BEFORE
    )
    first = 3 * cell[:, None, None]
    before = np.take_along_axis(running, first, axis=-1)
    for k, part in enumerate(parts):
        before += np.take_along_axis(paid, first + k, axis=-1) * part[:, None, None]
    before = np.where((starts >= nodes.edges[:, -1:])[:, None, None], running[..., -1:], before)
    return np.diff(before, append=running[..., -1:])
