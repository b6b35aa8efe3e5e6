"""The general path: any curve and any history, one state's patients at a time, in NumPy."""

import math

import numpy as np

from hesimstats._kernels.vector import exponentials
from hesimstats.quantities.node import needs
from hesimstats.simulation.individual.roster import Block
from hesimstats.simulation.individual.stays import Stays, reached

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
        return Stays(*map(np.concatenate, zip(*finished, strict=True)))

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
            target[stop >= limit] = self.graph.death
            stop = np.minimum(stop, limit)
        target[stop > reached(block.horizon)] = -1
        stop = np.minimum(stop, block.horizon)
        self._refuse("endless", stop == np.inf, where, state)
        return Stays(*where, np.full(len(life), state), target, start, stop)  # type: ignore[call-arg, arg-type]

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
        wait, target = np.full(len(life), np.inf), np.full(len(life), -1)
        for way in self.graph.exits[state]:
            hazard = exponentials(keys, labels, way.stream, visit)
            own = way.curve._inverse(scope, hazard, start, np.minimum(wait, upto))
            target[own < wait] = way.target
            wait = np.minimum(wait, own)
        return start + wait, target

    def _refuse(self, why: str, bad: np.ndarray, where: tuple, state: int) -> None:
        if bad.any():
            draw, strategy, path = (axis[bad.argmax()] for axis in where)
            raise self.block.refusal(why, draw, strategy, path, state)
