"""The trace of a Markov cohort.

Each state has a slot for each of its tunnels. Say Well → Sick is 0.1, and Sick → Dead is 0.5 in the
first cycle of a stay and 0.2 later. The slots are (Well, Sick 0, Sick 1 or more, Dead), and they
hold (1, 0, 0, 0), then (0.9, 0.1, 0, 0), then (0.81, 0.09, 0.05, 0.05). Arrivals enter a state's
first tunnel, those who stay move on by one, and the last tunnel keeps its own.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hesimstats._kernels.chain import Chain
from hesimstats.compiler.planes import Planes
from hesimstats.curves.functions import CompetingRisks, CycleProbability
from hesimstats.quantities.node import needs, walk
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.cohort.block import Block, Footprint, Grid, on_grid
from hesimstats.simulation.cohort.cycles import Cycles, Points, Times, Window
from hesimstats.simulation.cohort.rows import total_of
from hesimstats.simulation.cohort.specification import CycleSpecification
from hesimstats.simulation.cohort.transitions import Transitions
from hesimstats.simulation.cohort.tunnels import HISTORY, tunnels_for
from hesimstats.simulation.cohort.valuation import Demand, Trace, factors_of
from hesimstats.simulation.results.layout import ordered_sum
from hesimstats.simulation.spec.rewards import (
    StateReward,
    Term,
    TimedReward,
    TransitionReward,
    uses_history,
)
from hesimstats.simulation.spec.states import ROUNDING, States

_CLOCKS = HISTORY | {"time"}
# From this many tunnels whose exits or values change with time, the kernel's loops run along them.
_MANY_TUNNELS = 64


@dataclass(frozen=True, eq=False)
class Row:
    """What is read for those who start a cycle in one state.

    Attributes
    ----------
    exits : dict
        ``{destination: probability}``, by name, with staying left out.
    check : Quantity or None
        Evaluating it refuses a row that states staying and does not sum to 1.
    moves_made : dict
        Under rates, ``{(origin, destination): moves in the cycle}``, by position, for the moves on
        which something is paid.
    """

    exits: dict[Any, Quantity]
    check: Quantity | None
    moves_made: dict[tuple[int, int], Quantity]


def rows_of(transitions: Transitions, states: States, rewards: list[Term]) -> list[Row]:
    """Return the row of each state."""
    names, checks = states.names, dict(transitions.checks)
    rows = {name: Row({}, checks.get(name), {}) for name in names}
    for (origin, destination), chance in transitions.exits.items():
        rows[origin].exits[destination] = chance
    on_moves = [reward for reward in rewards if isinstance(reward, TransitionReward)]
    paid = [(names[a], names[b]) for reward in on_moves for a, b in _paid_on(reward, states)]
    for (start, a, b), number in transitions.moves_made(paid).items():
        rows[start].moves_made[names.index(a), names.index(b)] = number
    return list(rows.values())


def _risks_of(row: Row) -> CompetingRisks | None:
    """Return the curves whose chances, in their order, are all that is read of a row."""
    chances = [each for each in row.exits.values() if isinstance(each, CycleProbability)]
    if not chances or len(chances) < len(row.exits) or row.check is not None:
        return None
    risks = chances[0].risks
    positions = [each.position for each in chances if each.risks is risks]
    return risks if positions == [*range(max(len(chances), len(risks.curves)))] else None


def _paid_on(reward: TransitionReward, states: States) -> list[tuple[int, int]]:
    moves = states.moves
    return [
        (a, b) for a, b in moves if reward.leaving in (None, a) and reward.entering in (None, b)
    ]


class Structure:
    """A cohort model's moves and tunnels, and which of them its rewards ask about.

    Parameters
    ----------
    tunnels : list of int, optional
        By default, as many as the inputs need.

    Attributes
    ----------
    rows : list of dict
        The exits of each state.
    moves : list of (origin, destination)
        The changes of state over a cycle; sorted by origin, as the kernel takes them.
    moves_made : dict
        Under rates, ``{move: {start: quantity}}``: how often one who starts a cycle in a state
        makes a move on which something is paid. Otherwise it is empty.
    tunnels : list of int
        For each state; 0 if no input tells its stays apart, or all begin at time 0.
    risks : dict
        By state, the curves that give all its exits, where the kernel can ask for one cell's.
    """

    def __init__(
        self,
        rows: list[Row],
        states: States,
        rewards: list[Term],
        cycles: Cycles,
        tunnels: list[int] | None = None,
    ) -> None:
        self.states, self.names, self.given = states, states.names, rows
        self.rows = [row.exits for row in rows]
        self.moves = [(a, self.names.index(b)) for a, row in enumerate(self.rows) for b in row]
        self.checks = {k: row.check for k, row in enumerate(rows) if row.check is not None}
        self.moves_made: dict[int, dict[int, Quantity]] = {}
        for start, row in enumerate(rows):
            for move, number in row.moves_made.items():
                self.moves_made.setdefault(self.moves.index(move), {})[start] = number
        # By state, whatever multiplies the share that is there.
        amounts = [list(row.moves_made.values()) for row in rows]
        # Those parts of them that need the share in every tunnel at every time.
        unsplit = [list(row.moves_made.values()) for row in rows]
        self.counted: set[int] = set()
        for reward in rewards:
            if isinstance(reward, TransitionReward):
                for k in self.matching(reward):
                    self.counted.add(k)
                    amounts[self.moves[k][0]].append(reward.amount)
                    unsplit[self.moves[k][0]].append(reward.amount)
            elif isinstance(reward, StateReward | TimedReward):
                amounts[reward.state].append(reward.amount)
                unsplit[reward.state] += [x.varying for x in factors_of(reward, has_tunnels=True)]
        self.tunnels = tunnels or [
            tunnels_for([*self._inputs(k), *amounts[k]], cycles) if states.can_move(None, k) else 0
            for k in range(len(states))
        ]
        self.valued_by_tunnel = [
            k
            for k, depth in enumerate(self.tunnels)
            if depth and any(map(uses_history, unsplit[k]))
        ]
        self._unsplit = [unsplit[k] for k in self.valued_by_tunnel]
        # Whether each state's exits change from cycle to cycle, for a given tunnel.
        self.timed = [
            not needs(self._inputs(k)).isdisjoint({"time", "entry_time"} if depth else _CLOCKS)
            for k, depth in enumerate(self.tunnels)
        ]
        self.depths = np.maximum(self.tunnels, 1)
        by_cycle = [k for k, timed in enumerate(self.timed) if timed or k in self.valued_by_tunnel]
        self.singly = bool(self.depths[by_cycle].max(initial=0) >= _MANY_TUNNELS)
        self.risks = {
            k: risks
            for k, row in enumerate(rows)
            if self.singly and k not in self.valued_by_tunnel and (risks := _risks_of(row))
        }

    def footprint(self, series: bool) -> Footprint:
        """Return what a cell takes; ``series`` says whether occupancy is wanted at every time."""
        changing = np.flatnonzero(self.timed).tolist()
        by_cycle = [k for k in changing if any(map(uses_history, self._inputs(k)))]
        least = int(series or bool(self.counted) or bool(changing))
        stored = self.depths[by_cycle + self.valued_by_tunnel].max(initial=least)
        if by_cycle and not self.valued_by_tunnel and self.risks.keys() >= set(by_cycle):
            stored = stored // 2 + 1  # The whole grid is seldom made, so it may be twice as large.
        work = self.depths @ [len(row) + 1 for row in self.rows]
        # A scope keeps the value of every node, and those that vary with time are the large ones.
        timed_rows = [row for row, timed in zip(self.rows, self.timed, strict=True) if timed]
        nodes = walk(timed_rows)
        arrays = len(self.names) * (1 + 2 * len(self.moves_made)) + len(self.moves)
        arrays += sum(not _CLOCKS.isdisjoint(node._needs) for node in nodes) // 2
        if self.singly and stored > 1:
            # Beside an array by tunnel and cycle, one by cycle alone is nothing.
            arrays = 3 * len(self.valued_by_tunnel) * (1 + len(self.moves_made))
            arrays += sum(isinstance(x, Quantity) and uses_history(x) for x in walk(timed_rows))
            # An amount is read at both ends of each cycle.
            by_cell = [x for x in walk(self._unsplit) if not x._needs <= _CLOCKS]
            arrays += 2 * sum(isinstance(x, Quantity) and uses_history(x) for x in by_cell)
        return Footprint(
            int(stored), int(self.depths.max()), max(arrays, 1), int(work), self.singly
        )

    def grid(self, state: int, window: Window) -> tuple[Points | None, int]:
        """Return the points and the number of tunnels at which a state's exits are read."""
        tunnels = min(self.tunnels[state], window.stop)
        return None if tunnels and not self.timed[state] else window.starts, tunnels

    def _inputs(self, state: int) -> list[Quantity]:
        return [*self.rows[state].values(), *([self.checks[state]] if state in self.checks else [])]

    def matching(self, move: TransitionReward) -> list[int]:
        """Return the positions of the moves on which a reward is paid."""
        return sorted(map(self.moves.index, _paid_on(move, self.states)))

    def exits(self, state: int, scope: Scope, checked: bool = False) -> dict[Any, Grid]:
        """Return a state's exits. The kernel checks them, so here that is only done if asked."""
        if state in self.checks:
            scope(self.checks[state])
        values = {to: on_grid(scope(chance)) for to, chance in self.rows[state].items()}
        if checked or any(each.dtype == object for each in values.values()):
            total_of(self.names[state], values, scope, whole=False)
        return values


class ChainTrace:
    """A `Trace` made by running the chain on from the start shares, or from the window before."""

    def __init__(
        self,
        structure: Structure,
        block: Block,
        window: Window,
        demand: Demand,
        start: "ChainTrace | list[Grid]",
    ) -> None:
        self.structure, self.block, self.window = structure, block, window
        before = start.current if isinstance(start, ChainTrace) else _slots(start, structure.depths)
        with ExitStack() as stack:
            planes = {}
            for state, risks in structure.risks.items():
                if found := risks.planes(block.at(*structure.grid(state, window)), stack):
                    planes[state] = found
            bad = self._advance(before, demand, planes)
        if bad >= 0 and planes:  # The whole grid forgives rounding, and says what is refused.
            bad = self._advance(before, demand, {})
        if bad >= 0:
            structure.exits(
                bad, block.at(*structure.grid(bad, window), occupied=True), checked=True
            )
            raise AssertionError("The kernel refused exits that are valid.")

    def _advance(self, before: Grid, demand: Demand, planes: dict[int, Planes]) -> int:
        """Run the window's cycles. Return the first state whose exits are refused, or else -1."""
        structure, block, window = self.structure, self.block, self.window
        depths, count = structure.depths, window.count
        chances: list[Grid] = []
        for k in range(len(depths)):
            if k in planes:
                chances += planes[k].values
            else:
                chances += block.read(
                    partial(structure.exits, k), *structure.grid(k, window)
                ).values()

        def prepare(*cell: int) -> None:
            for each in planes.values():
                each.fill(*cell)

        factors = {(each.state, id(x)): self._by_stay(each, x) for each, x in demand.weighted}
        shapes = {before.shape[:3], *(x.shape[-4:-1] for x in (*chances, *factors.values()))}
        cells = np.broadcast_shapes(*shapes, *(each.cells for each in planes.values()))
        self.current: Grid = np.empty((*cells, before.shape[-1]))
        self.current[:] = before
        series = demand.series.union(*structure.moves_made.values())
        self.shares = {state: np.empty((*cells, count + 1)) for state in series}
        counted = structure.counted.difference(structure.moves_made)
        self.moved = {k: np.empty((*cells, count)) for k in counted}
        self.tunnels = {
            state: np.zeros((min(depths[state], window.stop + 1), *cells, count + 1))
            for state in structure.valued_by_tunnel
        }
        self.chances = {k: chances[k] for k in counted if structure.moves[k][0] in self.tunnels}
        self.weighted = {key: np.empty((*cells, count + 1)) for key in factors}
        sums = np.empty((len(demand.sums), *cells))
        self.sums = dict(zip(demand.sums, sums[..., None], strict=True))
        return Chain(structure.moves, depths, structure.singly).advance(
            chances,
            self.current,
            window.start,
            np.array([state for state, _ in demand.sums], dtype=np.intp),
            np.reshape(list(demand.sums.values()), (-1, count + 1)),
            sums,
            self.shares,
            self.tunnels,
            self.moved,
            [(key[0], factors[key], out) for key, out in self.weighted.items()],
            ROUNDING,
            prepare if planes else None,
        )

    def _by_stay(self, reward: StateReward, factor: Quantity) -> Grid:
        """Return a factor in each tunnel that is valued in the window."""
        stop = self.window.stop
        longest = stop if self.window.cycles.right[stop - 1] else stop - 1
        tunnels = min(self.structure.tunnels[reward.state], longest + 1)
        scope = self.block.at(None, tunnels)
        values = on_grid(reward.checked(scope, scope(factor))).astype(float, copy=False)
        return np.broadcast_to(values, (tunnels, *values.shape[-4:]))

    def at_the_end(self) -> list[Grid]:
        """Return the share in each state when the window ends."""
        depths = self.structure.depths
        tunnels = np.split(self.current, depths.cumsum()[:-1], axis=-1)
        return [each.cumsum(axis=-1)[..., -1:] for each in tunnels]  # Summed in order.

    def summed(self, state: int, kind: str | None) -> Grid:
        """Return one of the sums that were demanded."""
        return self.sums[state, kind]

    def occupancy(self, state: int, by_tunnel: bool, times: Times | None) -> Grid:
        """Return the share in a state, which between boundaries changes linearly."""
        series = self.tunnels[state] if by_tunnel and state in self.tunnels else self.shares[state]
        if times is None:
            return series
        boundary, part = self.window.cycles.place(times)
        left = boundary - self.window.start
        right = np.minimum(left + 1, self.window.count)
        return np.ascontiguousarray(series[..., left] * (1 - part) + series[..., right] * part)

    def flows(self, move: TransitionReward, by_tunnel: bool) -> Iterator[Grid]:
        """Yield the shares that make a move in each cycle, from each origin."""
        for k in self.structure.matching(move):
            origin = self.structure.moves[k][0]
            if k in self.structure.moves_made:
                yield from self._flows_under_rates(k, by_tunnel and origin in self.tunnels)
            elif by_tunnel and origin in self.tunnels:
                present = self.tunnels[origin][: self.window.stop, ..., :-1]
                # Exits need not be defined for stays that would have begun before time 0.
                yield np.ascontiguousarray(present * np.nan_to_num(self.chances[k]))
            else:
                yield self.moved[k]

    def _flows_under_rates(self, move: int, by_tunnel: bool) -> Iterator[Grid]:
        """Yield how often a move is made in each cycle, by those who start it in each state."""
        structure, window = self.structure, self.window
        for start, quantity in structure.moves_made[move].items():
            reader = partial(Scope.__call__, node=quantity)
            number = self.block.read(reader, *structure.grid(start, window))
            keeps_tunnels = by_tunnel and start == structure.moves[move][0]
            if keeps_tunnels or number.ndim > 4:
                flow = self.tunnels[start][: window.stop, ..., :-1] * np.nan_to_num(number)
                flow = flow if keeps_tunnels else ordered_sum(flow, 0)
            else:
                flow = self.shares[start][..., :-1] * number
            # Those who arrived within the cycle are in the origin's first tunnel.
            yield np.ascontiguousarray(flow[None] if by_tunnel and not keeps_tunnels else flow)


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortSpecification(CycleSpecification):
    """What a Markov cohort adds: its moves and tunnels."""

    structure: Structure

    def footprint(self, series: bool) -> Footprint:
        """Return what a cell takes."""
        return self.structure.footprint(series)

    def has_tunnels(self, state: int | None) -> bool:
        """Return whether the stays in a state are told apart."""
        return state is not None and self.structure.tunnels[state] > 0

    def trace(self, block: Block, window: Window, demand: Demand, before: Trace | None) -> Trace:
        """Return the trace from running the chain on."""
        start = before if isinstance(before, ChainTrace) else self.start_shares(block.scope)
        return ChainTrace(self.structure, block, window, demand, start)


def _slots(start: list[Grid], depths: NDArray[np.intp]) -> Grid:
    """Return start shares as (draw, strategy, patient, slot), each in its state's first tunnel."""
    cells = np.broadcast_shapes((1, 1, 1, 1), *{share.shape for share in start})[:3]
    slots = np.zeros((*cells, depths.sum()))
    for slot, share in zip(depths.cumsum() - depths, start, strict=True):
        slots[..., slot, None] = share
    return slots
