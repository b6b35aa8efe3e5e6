"""How each `during` is valued. The choice is made on the base case, so no draw changes it."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from hesimstats._kernels.quadrature import MOST_CASES
from hesimstats.compiler.grid import GridFormulas
from hesimstats.curves.curve import Floor
from hesimstats.curves.instants import Stay
from hesimstats.errors import InputError
from hesimstats.quantities import variables
from hesimstats.quantities.algebra import ZERO, is_zero
from hesimstats.quantities.breaks import jumps
from hesimstats.quantities.node import columns_in, walk
from hesimstats.quantities.scope import TIME, Flags, along, merge_flags
from hesimstats.simulation.individual.courses import Course
from hesimstats.simulation.individual.paths import Block, Floats, PathIndex, Positions, trial_block
from hesimstats.simulation.individual.pooled import (
    ENOUGH_PATHS,
    LIFETIME,
    MANY_CURVES,
    NODES,
    TINY,
    WEIGHTS,
    Nodes,
    Pooled,
    Pools,
    Shares,
    grid,
)
from hesimstats.simulation.individual.routines import Routines
from hesimstats.simulation.individual.sketch import TIMES_AT_ONCE
from hesimstats.simulation.individual.stages import Request
from hesimstats.simulation.individual.stays import Stays
from hesimstats.simulation.individual.treatment import FromCurves, last_due, on_curve
from hesimstats.simulation.individual.valuation import Accumulator, Books
from hesimstats.simulation.renewal.grid import Grid
from hesimstats.simulation.renewal.solve import plan_solution, solve_on
from hesimstats.simulation.renewal.solver import Solver
from hesimstats.simulation.results.arrays import Job, ResultArrays
from hesimstats.simulation.spec.rewards import TimeOnTreatment

_TRIAL_REPLICATES, _TRIAL_PATHS = 1_000, 20_000
# The relative bias at which the solver takes over, and at which the user is told if it cannot.
_SOLVE_ABOVE, _WARN_ABOVE = 0.002, 0.005
# What the solver may spend on a draw of a probabilistic analysis, and on a base case.
_BUDGETS = 2e7, 3e9
# With more distinct patients than this, an integral for each is too slow for every draw.
_MOST_PROFILES = 100
# The most time on treatment that the cap may take, for its loss alone to be simulated.
_SELDOM = 0.1
# A cell of the grid is halved if it is out by this share of the total.
_ROUGH = 3e-5


class TreatmentPlan:
    """The amounts on treatment of a run, by method.

    Attributes
    ----------
    direct : list of TimeOnTreatment
        Those for `FromCurves`.
    coupled : list of (TimeOnTreatment, bool)
        Those for `write_coupled`, and whether each is controlled.
    pooled : list of Pooled
    solved : list of TimeOnTreatment
        Those that the solver takes, on `grid`.
    """

    def __init__(self, index: PathIndex, books: Books, is_base_case: bool) -> None:
        self.index, self.spec, self.books = index, index.spec, books
        self.direct: list[TimeOnTreatment] = []
        self.coupled: list[tuple[TimeOnTreatment, bool]] = []
        self.pooled: list[Pooled] = []
        self.solved: list[TimeOnTreatment] = []
        self.grid: Grid | None = None
        self.flags: Flags = {}
        for k, term in enumerate(self.spec.rewards):
            if not isinstance(term, TimeOnTreatment):
                continue
            if not all(map(index.graph.has_known_share, term.states)):
                self.pooled.append(Pooled(term, f"pooled:{k}", books.step))
            elif is_base_case or not self._is_slow(term):
                self.direct.append(term)
            else:
                self.coupled.append((term, self._can_control(term)))
        if self.pooled:
            self._try_pooling(_BUDGETS[is_base_case])

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("_recorder", "_integrals")}

    @cached_property
    def _recorder(self) -> Routines:
        return Routines(self.index.graph, Request(self.books, False, records=True))

    @cached_property
    def _integrals(self) -> list[FromCurves]:
        return [FromCurves(self.spec, self.index.graph, term, self.books) for term in self.direct]

    def _profiles(self, inputs: object) -> int:
        return len(self.spec.population.profiles(columns_in(inputs))[0])

    def _is_slow(self, term: TimeOnTreatment) -> bool:
        exits = [self.index.graph.exits[state] for state in term.states]
        return len(exits) == 1 and self._profiles([term, exits, self.spec.start]) > _MOST_PROFILES

    def _can_control(self, term: TimeOnTreatment) -> bool:
        """Return whether all start in the state, on a few short curves that are seldom capped.

        With a floor on an exit they need not be short, since most paths are spared its integral.
        """
        starts = sum(not is_zero(share) for share in self.spec.start)
        block = trial_block(self.spec, 1)
        due, exits = last_due(term, block.scope), block.graph.first_exits(term.states[0])
        last = min(due, block.chunk.end)
        is_floored = any(isinstance(node, Floor) for node in walk(exits))
        is_short = (last if is_floored else due) < LIFETIME
        if starts > 1 or self._profiles(term.curve) > MOST_CASES or not is_short:
            return False
        times = along(TIME, np.linspace(0, last, max(int(4 * last), 16) + 1)[1:])
        try:
            on = np.exp(-term.curve._cumhaz(block.scope, times, 0.0))
            staying = np.exp(-sum(curve._cumhaz(block.scope, times, 0.0) for curve in exits))
        except InputError:  # A curve ends before the stopping rule.
            return False
        lost = np.maximum(on - staying, 0.0).mean(axis=(2, 3))
        return bool(np.all(lost <= _SELDOM * on.mean(axis=(2, 3))))

    def walk(
        self, routines: Routines, block: Block, poll: Callable[[], None] | None = None
    ) -> tuple[dict[Hashable, Any], list[Nodes]]:
        """Run some routines. Return their accounts, and the nodes of each pooled term."""
        stays, extras = None, dict[Hashable, Any]()
        if any(each.needs_stays(block) for each in routines.request.pooled):
            stays = Stays.from_rows(self._recorder.run(block, poll=poll)["stays"])
        nodes = [each.nodes(block, stays) for each in routines.request.pooled]
        for each, own in zip(routines.request.pooled, nodes, strict=True):
            extras |= each.extras(block, own)
        return routines.run(block, extras, poll), nodes

    def book(self, sums: Accumulator, accounts: dict[Hashable, Any], nodes: list[Nodes]) -> None:
        """Add to a block's sums what neither its routines nor the solver does."""
        for integral in self._integrals:
            integral.book(sums)
        for each, own in zip(self.pooled, nodes, strict=True):
            each.book(sums, own, accounts)

    def values_a_draw(self, paths: int) -> float:
        """Return roughly how many numbers a draw and strategy of some paths has to hold."""
        spec, intervals = self.spec, self.books.intervals + 1
        profiles, total = min(len(self.index.examples), paths), 0.0
        for term in self.direct:  # Counted as dearer if each patient needs an integral.
            total += profiles * intervals + 50 * min(self._profiles([term, spec.curves]), paths)
        end = min(spec.horizon, spec.years_left.max(), 2 * LIFETIME)
        for each in self.pooled:
            term = each.term
            years = min(end, last_due(term, trial_block(spec, 1).scope))
            pools = min(profiles, paths / ENOUGH_PATHS + len(spec.population.groups))
            nodes = 3 * years / each.step if term.times is None else len(term.times)
            is_by_both = self._profiles(term.amount) > 1 and "time" in term.amount._needs
            is_sketched = self._profiles(term.curve) > MANY_CURVES * pools and not is_by_both
            held = min(nodes, TIMES_AT_ONCE) if is_sketched else nodes
            own = profiles * held * (is_by_both or self._profiles(term.curve) > 1)
            total += max(pools * len(term.states) * nodes, own)
            total += 4 * paths * (self.index.graph.has_fixed_times or years > LIFETIME)
        return total

    def _try_pooling(self, budget: float) -> None:
        small = trial_block(self.spec, max(16, 2_000 // len(self.index.order)))
        stays = Stays.from_rows(self._recorder.run(small)["stays"])
        for each in self.pooled:
            if each.term.times is None:
                each.finer = self._finer_edges(small, each.term, stays)
        block = trial_block(
            self.spec, max(_TRIAL_REPLICATES, _TRIAL_PATHS // len(self.index.order))
        )
        request = Request(self.books, bool(np.any(block.chunk.weight != 1)), pooled=self.pooled)
        accounts, nodes = self.walk(Routines(block.graph, request), block)
        found = {
            each: self._bias(each.pools(block.chunk), each.shares(block, own, accounts))
            for each, own in zip(self.pooled, nodes, strict=True)
        }
        biased = [each.term for each, (bias, _) in found.items() if bias > _SOLVE_ABOVE]
        if biased:
            with suppress(InputError):  # The solver may not hold this model.
                self.grid = plan_solution(
                    Solver(self.spec, biased, None, None), _SOLVE_ABOVE, budget
                )
        self.solved = biased if self.grid else []
        self.pooled = [each for each in self.pooled if all(each.term is not x for x in self.solved)]
        for each in self.pooled:
            bias, is_capped = found[each]
            each.watched = not is_capped and bias <= _WARN_ABOVE
            if bias > _WARN_ABOVE:
                message = (
                    f"In {each.term.place}, time on treatment may be off by about {bias:.1%}. It "
                    "is capped by each patient's share alive, which so few paths cannot give. "
                    f"Raise replicates= (to {ENOUGH_PATHS} at least) or use solve(); for treatment "
                    "until progression, list it under the first state."
                )
                self.flags[message] = None

    def _finer_edges(self, block: Block, term: TimeOnTreatment, stays: Stays) -> Floats:
        """Return more edges, if moves come in a burst or the treatment or its amount is brief."""
        step, finer = self.books.step, [np.zeros(0)]
        stays = stays.take(np.isin(stays.state, term.states))
        for strategy in range(block.shape[1]):
            for state in term.states:
                own = stays.take((stays.strategy == strategy) & (stays.state == state))
                for times in (own.start, own.stop) if len(own.stop) else ():
                    low, high = np.quantile(times, [0.25, 0.75])
                    if 0 < high - low < step:
                        finer.append(np.quantile(times, np.linspace(0, 1, 11)))
                        finer.append(high + (high - low) * 1.5 ** np.arange(16))
        last = min(stays.stop.max(initial=0.0), last_due(term, block.scope), LIFETIME)
        return np.concatenate(
            [*finer, self._halved(block, term, np.minimum(grid(last, step), last))]
        )

    def _halved(self, block: Block, term: TimeOnTreatment, edges: Floats) -> Floats:
        """Return the edges that the grid lacks, to integrate the amount on the curve."""
        stay, flat = Stay(tabled=True), self.books.schedules[term.measure][1]
        treated = partial(on_curve, term)
        course = Course(
            term.amount, term.place, stay, flat, self.books.step, treated, (term.curve,)
        )
        time = variables.Variable("node")
        exact = GridFormulas([course.integral(ZERO, time, tabled=True)], [time])
        density = GridFormulas([course.worth(stay.start.at(time, True))], [time])
        cuts = [x.ravel() for x in term.curve._breaks(block.scope, 0.0, edges[-1]) if x.size <= 8]
        cuts += [x.ravel() for x in jumps(term.amount, block.scope, 0.0, edges[-1]) if x.size <= 8]
        edges, added = np.unique(np.concatenate([edges, *cuts])), np.zeros(0)
        while len(edges) > 1 and len(added) < 200:
            (running,) = exact(block.scope.at(node=along(TIME, edges)))
            nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES
            (values,) = density(block.scope.at(node=along(TIME, nodes.ravel())))
            values = values * np.ones((1, 1, 1, nodes.size))
            rough = values.reshape(*values.shape[:3], -1, 3) @ WEIGHTS * np.diff(edges)
            cells = np.diff(running * np.ones((1, 1, 1, len(edges))))
            # Over the patients, as errors at their own jumps average out.
            error, size = np.abs((rough - cells).mean(axis=2)), np.abs(cells).mean(axis=2)
            is_rough = (error > _ROUGH * size.sum(axis=-1, keepdims=True)).any(axis=(0, 1))
            if not is_rough.any():
                break
            added = np.append(added, nodes[is_rough, 1])
            edges = np.union1d(edges, added)
        return added

    def _bias(self, pools: Pools, shares: Shares | None) -> tuple[float, bool]:
        """Return the relative bias that pooling and noise would give, and whether the cap binds."""
        if shares is None:
            return 0.0, False
        everyone = pools.summed(np.ones((1, 1, 1, 1)))
        arrays = np.broadcast_arrays(shares.present.sum(axis=3), shares.on, shares.paid, everyone)
        alive, on, paid, everyone = (np.abs(array[0]) for array in arrays)
        own = _capped(paid, on, np.minimum(on, alive))
        pool, paths = self._in_the_run(pools)
        alive, on, paid, everyone = (
            np.stack([array[:, pool == k].sum(axis=1) for k in range(len(paths))], axis=1)
            for array in (alive, on, paid, everyone)
        )
        # The mean of the lower of a number and a normal variable.
        noise = np.sqrt(alive * np.abs(everyone - alive) / paths[:, None])
        z = np.minimum(np.abs(on - alive) / np.maximum(noise, 1e-100), 30.0)
        lost = noise * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
        bias = np.abs(_capped(paid, on, np.minimum(on, alive)) - own) + _capped(paid, on, lost)
        is_capped = np.any(own < (1 - _WARN_ABOVE) * paid.sum(axis=(1, 2)))
        return float(np.max(bias / np.maximum(own, TINY))), bool(is_capped)

    def _in_the_run(self, pools: Pools) -> tuple[Positions, Floats]:
        """Return the run's pool for each of the trial's, and each one's effective paths."""
        index, kinds = self.index, pools.kinds
        alone = np.bincount(kinds, index.replicates)[kinds] >= ENOUGH_PATHS
        groups = self.spec.population.group_of
        label = np.where(alone, kinds + groups.max() + 1, groups)
        of_kind = np.empty(kinds.max() + 1, dtype=np.intp)
        of_kind[kinds] = label
        met, pool = np.unique(of_kind[pools.kind], return_inverse=True)
        total, squares = (
            np.bincount(label, index.weights**k * index.replicates)[met] for k in (1, 2)
        )
        return pool, np.maximum(total**2 / np.maximum(squares, TINY), 1.0)

    def finish(self, tallies: ResultArrays, job: Job) -> None:
        """Add the solver's part, and what the user should know."""
        merge_flags(tallies.flags, self.flags)
        if self.grid is not None:
            solver = Solver(self.spec, self.solved, None, tallies.starts)
            more, errors, _ = solve_on(solver, self.grid, job)
            if (is_rough := errors > _WARN_ABOVE).any():
                message = (
                    f"Time on treatment may be off by up to {errors.max():.1%} in {{share}}, which "
                    "lie far from the base case. Use solve() with a small step=."
                )
                merge_flags(tallies.flags, {message: set(job.values.index[is_rough])})
            tallies.amounts += more.amounts
            if tallies.timed is not None:
                tallies.timed += more.timed
            tallies.notes.append("Time on treatment is found by numerical integration.")


def _capped(paid: Floats, on: Floats, kept: Floats) -> Floats:
    """Return each strategy's total, if only some of those on the curve are paid."""
    return (paid / np.maximum(on, TINY) * kept).sum(axis=(1, 2))
