"""The fused kernel: walk patients through their states, and keep only what the tallies ask for.

Paths are taken a chunk at a time, and wait in a queue for their state. A state's whole queue is
then handled at once, in loops over contiguous arrays.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy, memset

from hesimstats._kernels.batch cimport CHUNK, Batch, Shaped, gathered, item
from hesimstats._kernels.tallies cimport Tally
from hesimstats._kernels.vector cimport GOLDEN, HS_SAME_TIME, chosen_loops
from hesimstats._kernels.waits cimport Wait

# What each further random number of one stay adds to its stream: 2**64 times the root of 3's tail.
cdef uint64_t NEXT_ROUND = 0xBB67AE8584CAA73B
ROUND = NEXT_ROUND


cdef class Exit:
    """One way out of a state: its wait, and the key of its stream of random numbers.

    With `less`, its hazard is what the wait's has above that one's. The wait must then depend on
    model time alone, and have no jump but a last one.
    """

    cdef Wait wait, less
    cdef uint64_t stream
    cdef Py_ssize_t held  # The chunk whose first-visit numbers are kept for every strategy.
    cdef double numbers[CHUNK]

    def __init__(self, Wait wait not None, stream, Wait less=None):
        if less is not None and wait.in_logs:
            raise ValueError("a wait that is thinned must give model times")
        self.wait, self.stream, self.less = wait, stream, less


cdef class State:
    """A state, with the queue of paths that have entered it.

    targets names the next state for each exit, and then for reaching the age limit. Those in a
    state that is not `followed` have no stay there.
    """

    cdef tuple exits
    cdef Py_ssize_t exit_count
    cdef const int32_t[::1] targets
    cdef bint ages, followed, revisited
    cdef Py_ssize_t waiting
    cdef bint in_order, at_zero
    # One spare place, which a push writes to before it knows whether the path belongs.
    cdef int32_t who[CHUNK + 1]
    cdef double start[CHUNK + 1]
    cdef int32_t visits[CHUNK]

    def __init__(self, index, exits, targets, *, ages, followed, revisited):
        self.exits, self.exit_count = tuple([<Exit?>way for way in exits]), len(exits)
        if len(targets) != len(exits) + 1:
            raise ValueError(f"{len(exits)} exits need {len(exits) + 1} targets")
        self.targets = np.array([index, *targets], dtype=np.int32)
        self.ages, self.followed, self.revisited = ages, followed, revisited


cdef enum:
    ENDLESS = 1
    TOO_MANY_JUMPS = 2


cdef class Walk(Shaped):
    """One run over shape = (draws, strategies, paths).

    Each path has a label for its random numbers, a weight, and the time at which it reaches the
    age limit. Group g has the paths from bounds[g] up to bounds[g + 1]. first_states is one
    state, or an array that broadcasts to the shape.
    """

    cdef tuple states, tallies
    cdef Py_ssize_t state_count, tally_count, strategies, most_jumps, first_state
    cdef const uint64_t[::1] draw_keys, labels
    cdef const double[::1] weights, limits
    cdef const Py_ssize_t[::1] bounds
    cdef const int32_t[:, :, :] first_states
    cdef double horizon
    cdef Batch batch
    cdef Py_ssize_t chunk_number, culprit
    cdef bint counts_jumps, weighted
    cdef uint64_t keys[CHUNK]
    cdef int32_t who[CHUNK]
    cdef int32_t jumps[CHUNK]
    cdef double start[CHUNK]
    cdef double stop[CHUNK]
    cdef double winner[CHUNK]
    cdef double weight[CHUNK]
    cdef double never[CHUNK]

    def __init__(
        self, shape, states, tallies, *, draw_keys, labels, weights, limits, bounds, first_states,
        horizon, most_jumps,
    ):
        self.shape, self.states, self.tallies = tuple(shape), tuple(states), tuple(tallies)
        self.state_count, self.tally_count, self.strategies = len(states), len(tallies), shape[1]
        self.draw_keys, self.labels, self.weights = draw_keys, labels, weights
        self.limits, self.bounds = limits, bounds
        self.horizon, self.most_jumps = horizon, most_jumps
        self.weighted = not np.all(weights == 1)
        self.first_state = first_states if np.ndim(first_states) == 0 else -1
        self.first_states = np.broadcast_to(np.asarray(first_states, dtype=np.int32), shape)
        if len(draw_keys) != shape[0] or not len(labels) == len(weights) == len(limits) == shape[2]:
            raise ValueError(f"the arrays do not fit the shape {shape}")
        if bounds[0] != 0 or bounds[len(bounds) - 1] != shape[2] or np.any(np.diff(bounds) < 0):
            raise ValueError("bounds must rise from 0 to the number of paths")
        self.check_parts(first_states)

    cdef check_parts(self, first_states):
        cdef State state
        cdef Exit way
        cdef Tally tally
        named = [np.min(first_states), np.max(first_states)]
        for state in self.states:
            named.extend(state.targets)
            self.counts_jumps |= state.revisited
            for way in state.exits:
                self.fits(way.wait)
                self.fits(way.less)
        if not 0 <= min(named) <= max(named) < self.state_count:
            raise ValueError(f"a state is not one of the {self.state_count}")
        for tally in self.tallies:
            self.fits(tally)
            if (tally.groups, tally.states) != (self.bounds.shape[0] - 1, self.state_count):
                raise ValueError("a tally was made for other groups or states")

    def run(self):
        """Walk every path. Return None, or what stopped it: (why, draw, strategy, path, state)."""
        cdef int problem = 0
        cdef Py_ssize_t draw, group
        cdef Batch* batch = &self.batch
        batch.loops = chosen_loops()
        batch.who, batch.start, batch.weight = self.who, self.start, self.weight
        batch.stop, batch.winner = self.stop, self.winner
        batch.loops.fill(self.never, INFINITY, CHUNK)
        batch.loops.fill(self.weight, 1.0, CHUNK)
        with nogil:
            for draw in range(self.draw_keys.shape[0]):
                for group in range(self.bounds.shape[0] - 1):
                    if not problem:
                        batch.draw, batch.group = draw, group
                        problem = self.walk_group()
        if problem:
            why = "endless" if problem == ENDLESS else "jumps"
            return why, batch.draw, batch.strategy, batch.first + self.culprit, batch.state

    cdef int walk_group(self) except -1 nogil:
        cdef Batch* batch = &self.batch
        cdef Py_ssize_t k, end = self.bounds[batch.group + 1]
        cdef int problem
        batch.first = self.bounds[batch.group]
        while batch.first < end:
            batch.size = min(<Py_ssize_t>CHUNK, end - batch.first)
            self.chunk_number += 1
            batch.loops.path_keys(
                self.keys, &self.labels[batch.first], self.draw_keys[batch.draw], batch.size
            )
            for k in range(self.strategies):
                batch.strategy = k
                problem = self.walk_chunk()
                if problem:
                    return problem
            batch.first += batch.size
        for k in range(self.tally_count):
            (<Tally>item(<void*>self.tallies, k)).close(batch)
        return 0

    cdef inline void* state(self, Py_ssize_t index) noexcept nogil:
        return item(<void*>self.states, index)

    cdef int walk_chunk(self) except -1 nogil:
        cdef Py_ssize_t index
        cdef bint busy = True
        cdef int problem
        if self.counts_jumps:
            memset(self.jumps, 0, self.batch.size * sizeof(int32_t))
        for index in range(self.state_count):
            self.enrol(<State>self.state(index), index)
        while busy:
            busy = False
            for index in range(self.state_count):
                if (<State>self.state(index)).waiting:
                    busy = True
                    problem = self.advance(<State>self.state(index), index)
                    if problem:
                        return problem
        return 0

    cdef void enrol(self, State state, Py_ssize_t index) noexcept nogil:
        """Queue the paths that start in a state."""
        cdef Batch* batch = &self.batch
        cdef Py_ssize_t i, n = 0
        if state.revisited:
            memset(state.visits, 0, batch.size * sizeof(int32_t))
        if self.first_state == index:
            n = batch.size
            for i in range(n):
                state.who[i] = <int32_t>i
        elif self.first_state < 0:
            for i in range(batch.size):
                state.who[n] = <int32_t>i
                n += self.first_states[batch.draw, batch.strategy, batch.first + i] == index
        state.waiting, state.in_order, state.at_zero = n, n == batch.size, n > 0
        if n:
            batch.loops.fill(state.start, 0.0, n)
            self.take(state, index)
            for i in range(self.tally_count):
                (<Tally>item(<void*>self.tallies, i)).begin(batch)
            state.waiting = n if state.followed else 0

    cdef void take(self, State state, Py_ssize_t index) noexcept nogil:
        """Make a state's queue the batch, and empty it."""
        cdef Batch* batch = &self.batch
        batch.state, batch.n = index, state.waiting
        batch.in_order, batch.at_zero = state.in_order, state.at_zero
        batch.who, batch.start = state.who, state.start
        if state.revisited:  # It may lead straight back to its own queue.
            batch.who = <int32_t*>memcpy(self.who, state.who, batch.n * sizeof(int32_t))
            batch.start = <double*>memcpy(self.start, state.start, batch.n * sizeof(double))
        if self.weighted:
            batch.weight = gathered(batch, &self.weights[batch.first], self.weight)
        state.waiting = 0

    cdef int advance(self, State state, Py_ssize_t index) except -1 nogil:
        """End the stays of everyone in a state, and pass them on."""
        cdef Batch* batch = &self.batch
        cdef double scratch[CHUNK]
        cdef const double* limit = self.never
        cdef Py_ssize_t k
        self.take(state, index)
        if state.revisited and not self.count_visit(state):
            return TOO_MANY_JUMPS
        self.race(state)
        for k in range(state.exit_count):
            if (<Exit>item(<void*>state.exits, k)).less is not None:
                self.thin(state, <Exit>item(<void*>state.exits, k), k)
        if state.ages:
            limit = gathered(batch, &self.limits[batch.first], scratch)
        if batch.loops.settle(
            batch.stop, batch.winner, batch.start, limit, self.horizon, state.exit_count, batch.n
        ):
            for k in range(batch.n):
                if not batch.stop[k] < INFINITY:
                    self.culprit = batch.who[k]
            return ENDLESS
        for k in range(self.tally_count):
            (<Tally>item(<void*>self.tallies, k)).add(batch, &state.targets[1])
        for k in range(state.exit_count + state.ages):
            self.push(<State>self.state(state.targets[k + 1]), k)
        return 0

    cdef bint count_visit(self, State state) noexcept nogil:
        """Count this stay, and return whether every path is within the limit."""
        cdef Py_ssize_t i, path
        for i in range(self.batch.n):
            path = self.batch.who[i]
            state.visits[path] += 1
            self.jumps[path] += 1
            if self.jumps[path] > self.most_jumps:
                self.culprit = path
                return False
        return True

    cdef void race(self, State state) noexcept nogil:
        """Find each path's first exit. Waits race in logs, which saves an exp for each."""
        cdef Batch* batch = &self.batch
        cdef double time[CHUNK]
        cdef double winner[CHUNK]
        cdef bint any_logs = self.heat(state, True, batch.stop, batch.winner)
        if not any_logs:
            if not self.heat(state, False, batch.stop, batch.winner):
                batch.loops.fill(batch.stop, INFINITY, batch.n)
                batch.loops.fill(batch.winner, 0.0, batch.n)
            return
        batch.loops.exp(batch.stop, batch.n)
        if not batch.at_zero:
            batch.loops.combine(batch.stop, 1.0, batch.start, 1.0, 0.0, batch.n)
        if self.heat(state, False, time, winner):
            batch.loops.merge(batch.stop, batch.winner, time, winner, batch.n)

    cdef bint heat(self, State state, bint in_logs, double* best, double* winner) noexcept nogil:
        """Race the exits of one kind, and return whether there were any."""
        cdef double time[CHUNK]
        cdef Py_ssize_t k
        cdef void* way
        cdef double* out = best
        cdef double handicap = 1.0 if in_logs else 1.0 + HS_SAME_TIME
        for k in range(state.exit_count):
            way = item(<void*>state.exits, k)
            if (<Exit>way).wait.in_logs != in_logs or (<Exit>way).less is not None:
                continue
            if (<Exit>way).wait.is_random:
                self.random_numbers(state, <Exit>way, out)
            (<Exit>way).wait.draw(&self.batch, out)
            if out == best:
                self.batch.loops.fill(winner, k, self.batch.n)
            else:
                self.batch.loops.race(best, winner, time, k, handicap, self.batch.n)
            out = time
        return out != best

    cdef void thin(self, State state, Exit way, double contender) noexcept nogil:
        """Enter an exit in the race by thinning (Lewis and Shedler 1979), which needs no integral.

        The wait proposes times, and each is passed over with the chance less's hazard / its own.
        """
        cdef Batch* batch = &self.batch
        cdef Batch some = self.batch
        cdef int32_t place[CHUNK]
        cdef int32_t who[CHUNK]
        cdef double entry[CHUNK]
        cdef double time[CHUNK]
        cdef double passed[CHUNK]
        cdef double offered[CHUNK]
        cdef double chance[CHUNK]
        cdef uint64_t stream = way.stream
        cdef Py_ssize_t i, k, n
        cdef double end = self.horizon * (1.0 + HS_SAME_TIME)
        self.random_numbers(state, way, time)
        way.wait.draw(batch, time)
        for i in range(batch.n):
            place[i] = <int32_t>i
        some.who, some.start, some.in_order, some.at_zero = who, entry, False, False
        while True:
            n = 0
            for i in range(some.n):
                k = place[i]
                place[n], time[n] = place[i], time[i]
                who[n], entry[n] = batch.who[k], batch.start[k]
                n += (time[n] <= min(batch.stop[k], end)) & (time[n] < INFINITY)
            if n == 0:
                return
            some.n = n
            memcpy(passed, time, n * sizeof(double))
            memcpy(offered, time, n * sizeof(double))
            way.less.hazard(&some, passed)
            way.wait.hazard(&some, offered)
            stream += NEXT_ROUND
            self.exponentials(state, &some, stream, chance)
            batch.loops.affine(chance, -1.0, 0.0, n)
            batch.loops.exp(chance, n)
            some.n = 0
            for i in range(n):
                k = place[i]
                if chance[i] * offered[i] < passed[i]:
                    place[some.n], who[some.n], entry[some.n] = place[i], who[i], time[i]
                    some.n += 1
                elif time[i] < batch.stop[k] or contender < batch.winner[k]:
                    batch.stop[k], batch.winner[k] = time[i], contender
            stream += NEXT_ROUND
            self.exponentials(state, &some, stream, time)
            batch.loops.log_positive(time, some.n)
            way.wait.draw(&some, time)

    cdef void random_numbers(self, State state, Exit way, double* out) noexcept nogil:
        """Set out to log(-log U): for the whole chunk at once, if other strategies will want it."""
        cdef Batch* batch = &self.batch
        cdef bint shared = batch.at_zero or not state.revisited
        if shared and way.held != self.chunk_number and batch.n * self.strategies >= batch.size:
            way.held = self.chunk_number
            batch.loops.exponentials(way.numbers, self.keys, way.stream, batch.size)
            batch.loops.log_positive(way.numbers, batch.size)
        if shared and way.held == self.chunk_number:
            if gathered(batch, way.numbers, out) != out:
                memcpy(out, way.numbers, batch.n * sizeof(double))
            return
        self.exponentials(state, batch, way.stream, out)
        batch.loops.log_positive(out, batch.n)

    cdef void exponentials(
        self, State state, const Batch* batch, uint64_t stream, double* out
    ) noexcept nogil:
        cdef uint64_t keys[CHUNK]
        cdef Py_ssize_t i
        for i in range(batch.n):
            keys[i] = self.keys[batch.who[i]]
        if state.revisited:
            for i in range(batch.n):
                keys[i] += <uint64_t>(state.visits[batch.who[i]] - 1) * GOLDEN
        batch.loops.exponentials(out, keys, stream, batch.n)

    cdef void push(self, State state, double winner) noexcept nogil:
        """Queue the paths that took one exit, with no branch on which they are."""
        cdef Py_ssize_t i, n = state.waiting
        cdef const int32_t* who = self.batch.who
        if not state.followed:
            return
        for i in range(self.batch.n):
            state.who[n], state.start[n] = who[i], self.stop[i]
            n += self.winner[i] == winner
        if n > state.waiting:
            state.waiting, state.in_order, state.at_zero = n, False, False
