"""The trace of a Markov cohort."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hesimstats._kernels.chain import Chain
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.cohort.block import Block, on_grid
from hesimstats.simulation.cohort.cycles import Cycles, Window
from hesimstats.simulation.cohort.rows import total_of
from hesimstats.simulation.cohort.transitions import Transitions
from hesimstats.simulation.cohort.tunnels import tunnels_for, uses_history
from hesimstats.simulation.states import ROUNDING, States
from hesimstats.simulation.terms import Flow, Moment, Move, Term


class Structure:
    """A cohort model's moves and tunnels, and which of them its values ask about.

    Attributes
    ----------
    moves : list of (origin, destination)
        Sorted by origin, as the kernel takes them.
    tunnels : list of int
        For each state; 0 if no input tells its stays apart, or all begin at time 0.
    """

    def __init__(
        self, transitions: Transitions, states: States, terms: list[Term], cycles: Cycles
    ) -> None:
        self.names = states.names
        self.moves = sorted(states.moves, key=lambda move: move[0])
        self.rows: list[dict[Any, Quantity]] = [{} for _ in self.names]
        for a, b in self.moves:
            self.rows[a][self.names[b]] = transitions.exits[self.names[a], self.names[b]]
        self.checks = {self.names.index(name): check for name, check in transitions.checks}
        amounts: list[list[Quantity]] = [[] for _ in self.names]
        self.counted: set[int] = set()
        for term in terms:
            if isinstance(term, Move):
                for k in self.matching(term):
                    self.counted.add(k)
                    amounts[self.moves[k][0]].append(term.amount)
            elif isinstance(term, Flow | Moment):
                amounts[term.state].append(term.amount)
        self.tunnels = [
            tunnels_for([*self._inputs(k), *amounts[k]], cycles) if states.can_move(None, k) else 0
            for k in range(len(states))
        ]
        self.valued_by_tunnel = [
            k
            for k, depth in enumerate(self.tunnels)
            if depth and any(map(uses_history, amounts[k]))
        ]

    def _inputs(self, state: int) -> list[Quantity]:
        return [*self.rows[state].values(), *([self.checks[state]] if state in self.checks else [])]

    def matching(self, move: Move) -> list[int]:
        """Return the positions of the moves on which a term is paid."""
        pairs = enumerate(self.moves)
        return [
            k for k, (a, b) in pairs if move.leaving in (None, a) and move.entering in (None, b)
        ]

    def exits(self, state: int, scope: Scope, checked: bool = False) -> dict[Any, np.ndarray]:
        """Return a state's exits. The kernel checks them, so they are ``checked`` only on demand."""
        if state in self.checks:
            scope(self.checks[state])
        values = {to: on_grid(scope(chance)) for to, chance in self.rows[state].items()}
        if checked or any(each.dtype == object for each in values.values()):
            total_of(self.names[state], values, scope, whole=False)
        return values


class ChainTrace:
    """A `Trace` made by running the chain on from the start shares, or from the window before."""

    def __init__(
        self, structure: Structure, block: Block, window: Window, start: "ChainTrace | list"
    ) -> None:
        self.structure, self.window = structure, window
        reach = [min(depth, window.stop) for depth in structure.tunnels]
        self.chances = [
            chance
            for state, depth in enumerate(reach)
            for chance in block.read(partial(structure.exits, state), window.starts, depth).values()
        ]
        depths = np.maximum(structure.tunnels, 1)
        before = start.current if isinstance(start, ChainTrace) else _slots(start, depths)
        shapes = {before.shape[:3], *(chance.shape[-4:-1] for chance in self.chances)}
        cells = np.broadcast_shapes(*shapes)
        self.current: np.ndarray = np.empty((*cells, before.shape[-1]))
        self.current[:] = before
        self.shares = np.empty((len(depths), *cells, window.count + 1))
        self.moved = {k: np.empty((*cells, window.count)) for k in structure.counted}
        self.tunnels = {
            state: np.zeros((min(depths[state], window.stop + 1), *cells, window.count + 1))
            for state in structure.valued_by_tunnel
        }
        outputs = self.shares, self.moved, self.tunnels
        chain = Chain(structure.moves, depths)
        bad = chain.advance(self.chances, self.current, window.start, *outputs, ROUNDING)
        if bad >= 0:
            structure.exits(bad, block.at(window.starts, reach[bad], occupied=True), checked=True)
            raise AssertionError("The kernel refused exits that are valid.")

    def occupancy(self, state: int, by_tunnel: bool, times: np.ndarray | None) -> np.ndarray:
        """Return the share in a state, which between boundaries changes linearly."""
        series = self.tunnels[state] if by_tunnel and state in self.tunnels else self.shares[state]
        if times is None:
            return series
        boundary, part = self.window.cycles.place(times)
        left = boundary - self.window.start
        right = np.minimum(left + 1, self.window.count)
        return np.ascontiguousarray(series[..., left] * (1 - part) + series[..., right] * part)

    def flows(self, move: Move, by_tunnel: bool) -> Iterator[np.ndarray]:
        """Yield the shares that make a move in each cycle, from each origin."""
        for k in self.structure.matching(move):
            origin = self.structure.moves[k][0]
            if by_tunnel and origin in self.tunnels:
                present = self.tunnels[origin][: self.window.stop, ..., :-1]
                yield np.ascontiguousarray(present * self.chances[k])
            else:
                yield self.moved[k]


def _slots(start: list[np.ndarray], depths: np.ndarray) -> np.ndarray:
    """Return start shares as (draw, strategy, patient, slot), each in its state's first tunnel."""
    cells = np.broadcast_shapes((1, 1, 1, 1), *{share.shape for share in start})[:3]
    slots = np.zeros((*cells, depths.sum()))
    for slot, share in zip(depths.cumsum() - depths, start, strict=True):
        slots[..., slot, None] = share
    return slots
