"""The general path: any curve and any history, one state's patients at a time, in NumPy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hesimstats._kernels.paths import ROUND
from hesimstats._kernels.vector import exponentials
from hesimstats.quantities.node import needs
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.individual.racers import Racer
from hesimstats.simulation.individual.roster import Block
from hesimstats.simulation.individual.stays import Stays, joined, reached

# The moves over which a life's pace is judged.
_LAP = 250


def walk_generally(block: Block) -> Stays:
    """Return every stay of a block, from the random numbers that the fused kernel would use."""
    return _Walk(block).run()


class _Walk:
    """A life is one draw, strategy and path, numbered in that order."""

    def __init__(self, block: Block) -> None:
        self.block, self.graph = block, block.model._graph
        self.lives = math.prod(block.shape)
        curves = [way.curve for exits in self.graph.exits for way in exits]
        names = self.graph.states.names
        self.read = {k: f"visits:{name}" for k, name in enumerate(names)}
        self.read = {k: key for k, key in self.read.items() if key in needs(curves)}
        counted = {*self.read, *filter(self.graph.is_revisited, range(block.states))}
        self.visits = {k: np.zeros(self.lives, dtype=np.int64) for k in counted}
        self.jumps = np.zeros(self.lives, dtype=np.int64)
        self.lap_started = np.zeros(self.lives)
        for curve in curves:
            # A bad input is refused even in a state that this block happens not to reach.
            if not any(key.startswith(("visits:", "entry_time")) for key in curve._needs):
                curve._cumhaz(block.scope, 0.0, 0.0)

    def run(self) -> Stays:
        first = np.broadcast_to(self.block.first_states, self.block.shape).ravel()
        queues: dict[int, list] = {state: [] for state in self.graph.states.living}
        self._enqueue(queues, np.arange(self.lives), first, np.zeros(self.lives))
        none = np.zeros(0, dtype=np.intp)
        finished = [Stays(none, none, none, none, none, np.zeros(0), np.zeros(0))]
        while any(queues.values()):
            for state, queue in queues.items():
                if queue:
                    life, start = map(np.concatenate, zip(*queue, strict=True))
                    queue.clear()
                    finished.append(stays := self._advance(state, life, start))
                    self._enqueue(queues, life, stays.target, stays.stop)
        return joined(finished)

    @staticmethod
    def _enqueue(queues: dict, life: np.ndarray, target: np.ndarray, time: np.ndarray) -> None:
        for state in np.flatnonzero(np.bincount(target + 1)) - 1:
            if state in queues:
                rows = np.flatnonzero(target == state)
                queues[state].append((life[rows], time[rows]))

    def _advance(self, state: int, life: np.ndarray, start: np.ndarray) -> Stays:
        block = self.block
        where = np.unravel_index(life, block.shape)
        limit = block.section.limit[where[2]]
        upto = np.minimum(limit, block.horizon) - start
        if state in self.visits:
            self.visits[state][life] += 1
        if self.graph.is_revisited(state):
            self._refuse("jumps", self._count_jump(life, start, upto), where, state)
        stop, target = self._race(state, life, where, start, upto)
        if self.graph.ages(state):
            target[stop > reached(limit)] = self.graph.death
            stop = np.minimum(stop, limit)
        target[stop > reached(block.horizon)] = -1
        stop = np.minimum(stop, block.horizon)
        self._refuse("endless", stop == np.inf, where, state)
        return Stays._make((*where, np.full(len(life), state), target, start, stop))

    def _count_jump(self, life: np.ndarray, time: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Return who is past the jump limit, or at a pace to pass it a hundred times over.

        Here each round of moves is slow, so reaching the limit itself could take a minute.
        """
        self.jumps[life] += 1
        jumps, most = self.jumps[life], self.block.model._max_jumps
        lapped = jumps % _LAP == 0
        lap = time - self.lap_started[life]
        self.lap_started[life[lapped]] = time[lapped]
        return (jumps > most) | (lapped & (100 * most * lap < _LAP * np.minimum(left, 10.0)))

    def _race(
        self, state: int, life: np.ndarray, where: tuple, start: np.ndarray, upto: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the time and the destination of each life's first exit."""
        block = self.block
        history = {key: self.visits[k][life].astype(float) for k, key in self.read.items()}
        scope = block.select(*where).at(history)
        keys, labels = block.keys[where[0]], block.section.label[where[2]]
        visit = self.visits[state][life] if state in self.visits else np.ones(len(life), np.int64)

        def numbers(stream: int, rows: Any = slice(None)) -> np.ndarray:
            return exponentials(keys[rows], labels[rows], stream % 2**64, visit[rows])

        wait, target = np.full(len(life), np.inf), np.full(len(life), -1)
        for way in self.graph.racers[state]:
            latest = np.minimum(wait, upto)
            own = way.curve._inverse(scope, numbers(way.stream), start, latest)
            if way.less is not None:
                own = _thinned(way, scope, numbers, start, own, reached(start + latest) - start)
            target[reached(start + own) < start + wait] = way.target
            wait = np.minimum(wait, own)
        return start + wait, target

    def _refuse(self, why: str, bad: np.ndarray, where: tuple, state: int) -> None:
        if bad.any():
            draw, strategy, path = (axis[bad.argmax()] for axis in where)
            raise self.block.refusal(why, draw, strategy, path, state)


@np.errstate(invalid="ignore")
def _thinned(
    way: Racer,
    scope: Scope,
    numbers: Callable[..., np.ndarray],
    start: np.ndarray,
    proposed: np.ndarray,
    latest: np.ndarray,
) -> np.ndarray:
    """Return the first proposed wait that is not passed over, as the kernel's ``thin`` does."""
    assert way.less is not None
    wait, rows = np.full(len(start), np.inf), np.arange(len(start))
    stream, needed, since = way.stream, numbers(way.stream), np.zeros(len(start))
    while (due := (proposed <= latest[rows]) & (proposed < np.inf)).any():
        rows, proposed, needed, since = rows[due], proposed[due], needed[due], since[due]
        some, entry = scope.select(start.shape, (rows,)), start[rows]
        offered = np.exp(-numbers(stream + ROUND, rows)) * way.curve._hazard(some, proposed, entry)
        passed = offered < way.less._hazard(some, proposed, entry)
        # At a jump the background's hazard is infinite.
        passed &= way.curve._cumhaz(some, proposed - since + 1e-10, entry + since) < needed + 1e-6
        wait[rows[~passed]] = proposed[~passed]
        rows, since, stream = rows[passed], proposed[passed], stream + 2 * ROUND
        if len(rows) == 0:
            break
        some, needed = scope.select(start.shape, (rows,)), numbers(stream, rows)
        proposed = since + way.curve._inverse(
            some, needed, start[rows] + since, latest[rows] - since
        )
    return wait
