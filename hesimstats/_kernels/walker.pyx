"""The walker: it takes patients from stage to stage, and leaves all else to their programs.

Paths are taken a chunk at a time, a lane each, and each is at some stage, which in the simplest
model is a stay in a state. A stage's routine runs on all its paths at once. It reads their inputs
and `memory`, adds to the tallies, writes the memory back, and gives the next stage. Say 900 paths
start in Well::

    Well's routine on 900 lanes   ->  300 go to Sick, and 600 to a state with no routine
    Sick's routine on 300 lanes   ->  40 go back to Well
    Well's routine on 40 lanes    ->  ...

The time of entry, the counts of visits and the attributes are memory. An event is a stage too.

A routine is fastest on lanes that lie side by side. So when 3 of 900 die in a year, and the year's
stage has lanes 0 to 899 less those 3, the last 3 lanes change places with them.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memset

from hesimstats._kernels.interpreter cimport LANES, ROW, Machine, Register, Routine, Source


cdef enum:
    BLOCK = 8  # Lanes that are passed over together, when few are sought.
    SWEEPS = 16  # Rounds of the stages between two closings up.


@cython.final
cdef class Stage:
    """A routine, and the stages that it may lead to.

    `shared` works out what is the same under every strategy, and stores it for `routine`. A stage
    that `waits` runs only when no other can, and so on as many paths at once as possible. One that
    `recurs` is worth moving lanes for.
    """

    cdef Routine shared, routine
    cdef const int32_t[::1] targets
    cdef Py_ssize_t reach  # No lane from this one on is at the stage.
    cdef Py_ssize_t shared_chunk
    cdef bint waits, recurs

    def __init__(
        self, Routine shared, Routine routine not None, targets, waits=False, recurs=False
    ):
        if routine.result_count != 1:
            raise ValueError("a stage's routine gives the next stage")
        self.shared, self.routine, self.targets = shared, routine, np.array(targets, np.int32)
        self.waits, self.recurs = waits, recurs


@cython.final
cdef class Walker:
    """One run over some draws, strategies and paths.

    Parameters
    ----------
    stages : list of Stage or None
        The last is where every path starts, and only leads on. None is not followed.
    inputs : list of (draw, strategy, path) arrays
        One for each of the machine's first sources; an axis may have length 1. The next source
        is the paths' random keys, and all others are memory.
    draw_keys : (draw,)
    labels : (path,)
        With a draw's key, a label makes the path's key.
    bounds : (group + 1,)
        Group g has the paths from bounds[g] up to bounds[g + 1].
    cleared : int
        How many columns of the memory, after the keys, are set to 0 for each strategy.
    """

    cdef Machine machine
    cdef list kept
    cdef void** stages
    cdef Py_ssize_t stage_count, input_count, strategies
    cdef const Py_ssize_t[:, ::1] strides
    cdef const size_t[::1] origins
    cdef const uint64_t[::1] draw_keys, labels
    cdef const Py_ssize_t[::1] bounds
    cdef double* memory
    cdef Py_ssize_t columns, rows, cleared, chunk, draw, strategy, first, size, stage, culprit
    cdef bint recurs, is_shuffled
    cdef int32_t at[LANES]  # Each lane's stage, plus 1, so that an ended path has 0.
    cdef int32_t who[LANES + 1]  # A spare place, written before it is known who belongs.
    cdef int32_t path[LANES]  # Each lane's, once they are shuffled.

    def __init__(
        self, Machine machine not None, stages, inputs, strategies, draw_keys, labels, bounds,
        cleared,
    ):
        shape = len(draw_keys), strategies, len(labels)
        self.machine, self.strategies, self.cleared = machine, strategies, cleared
        self.draw_keys, self.labels, self.bounds = draw_keys, labels, bounds
        if bounds[0] != 0 or bounds[len(bounds) - 1] != shape[2] or np.any(np.diff(bounds) < 0):
            raise ValueError("bounds must rise from 0 to the number of paths")
        inputs = [np.ascontiguousarray(array, dtype=float) for array in inputs]
        inputs = [np.broadcast_to(array, shape) for array in inputs]
        self.kept, self.input_count, self.stage_count = [stages, inputs], len(inputs), len(stages)
        self.strides = np.array([x.strides for x in inputs], np.intp).reshape(-1, 3) // 8
        self.origins = np.array([x.ctypes.data for x in inputs], np.uintp)
        self.stages = <void**>machine.allocate(len(stages) * sizeof(void*))
        cdef Stage stage
        cdef Py_ssize_t k, columns = machine.source_count - len(inputs)
        for k, stage in enumerate(stages):
            self.stages[k] = NULL if stage is None else <void*>stage
            self.recurs |= stage is not None and stage.recurs
            if stage is not None and not all([stages[j] is not None for j in stage.targets]):
                raise ValueError("a target is not followed")
        if self.stages[self.stage_count - 1] == NULL or not 0 <= cleared < columns:
            raise ValueError("the stages or the inputs do not fit the machine")
        # A row for each input comes last, for when lanes change places.
        self.memory = machine.rows + machine.register_count * ROW
        self.columns = columns
        for k in range(columns):
            machine.sources[self.input_count + k] = Source(self.memory + k * ROW, 1)

    def run(self):
        """Walk every path. Return None, or where it stopped: (draw, strategy, path, stage)."""
        cdef int stopped = 0
        cdef Py_ssize_t draw, group
        with nogil:
            for draw in range(self.draw_keys.shape[0]):
                for group in range(self.bounds.shape[0] - 1):
                    if not stopped:
                        self.draw = draw
                        stopped = self.walk_group(group)
        if stopped:
            culprit = self.path[self.culprit] if self.is_shuffled else self.culprit
            return self.draw, self.strategy, self.first + culprit, self.stage

    cdef int walk_group(self, Py_ssize_t group) except -1 nogil:
        cdef Py_ssize_t strategy, end = self.bounds[group + 1]
        cdef uint64_t* keys = <uint64_t*>self.memory
        self.first = self.bounds[group]
        while self.first < end:
            self.size = min(<Py_ssize_t>LANES, end - self.first)
            for strategy in range(self.strategies):
                if strategy == 0 or self.is_shuffled:  # Otherwise what was shared still holds.
                    self.chunk, self.is_shuffled = self.chunk + 1, False
                    self.machine.loops.path_keys(
                        keys, &self.labels[self.first], self.draw_keys[self.draw], self.size
                    )
                self.strategy = strategy
                self.machine.cell = (
                    (self.draw * self.strategies + strategy) * (self.bounds.shape[0] - 1) + group
                )
                if self.walk_chunk():
                    return 1
            self.first += self.size
        return 0

    cdef int walk_chunk(self) except -1 nogil:
        cdef Py_ssize_t k, sweeps = 0
        cdef bint release, busy = True, held = False
        for k in range(self.input_count):
            self.machine.sources[k].stride = self.strides[k, 2]
            self.machine.sources[k].data = (
                <double*>self.origins[k] + self.draw * self.strides[k, 0]
                + self.strategy * self.strides[k, 1] + self.first * self.strides[k, 2]
            )
        memset(self.memory + ROW, 0, self.cleared * ROW * sizeof(double))
        self.place(NULL, self.size, self.stage_count)
        (<Stage>self.stages[self.stage_count - 1]).reach = self.size
        while busy or held:
            release, busy, held, sweeps = not busy, False, False, sweeps + 1
            if sweeps % SWEEPS == 0 and self.recurs:
                self.close_up()
            for k in range(self.stage_count):
                if self.stages[k] == NULL or not (<Stage>self.stages[k]).reach:
                    continue
                if (<Stage>self.stages[k]).waits and not release:
                    held = True
                    continue
                busy, release, self.stage = True, False, k
                if self.advance(<Stage>self.stages[k]):
                    return 1
        return 0

    cdef int advance(self, Stage stage) except -1 nogil:
        """Run a stage for all its paths, and pass them on."""
        cdef int32_t number = <int32_t>self.stage + 1
        cdef Py_ssize_t reach = stage.reach, n = self.machine.loops.matches(self.at, number, reach)
        cdef Py_ssize_t strays = self.machine.loops.matches(self.at + n, number, reach - n)
        cdef const int32_t* who = NULL
        stage.reach = 0
        if n == 0:
            return 0
        if strays and stage.recurs and 4 * strays <= n:
            self.bring_together(number, n, strays)
        elif strays:
            who = self.lanes_at(number, n, reach)
        if stage.shared is not None and stage.shared_chunk != self.chunk:
            if n * self.strategies >= self.size:  # Then the other strategies will want most of it.
                self.machine.who, stage.shared_chunk = NULL, self.chunk
                stage.shared.run(self.size)
            else:
                self.machine.who = who
                stage.shared.run(n)
        self.machine.who = who
        if stage.routine.run(n) or self.pass_on(stage, who, n):
            self.culprit = self.machine.culprit if who == NULL else who[self.machine.culprit]
            return 1
        return 0

    cdef int32_t* lanes_at(self, int32_t number, Py_ssize_t n, Py_ssize_t reach) noexcept nogil:
        """Return the n lanes that are at a stage."""
        cdef Py_ssize_t i = 0, end, found = 0, span = BLOCK if 16 * n < reach else reach
        cdef const int32_t* at = self.at
        cdef int32_t* who = self.who
        while found < n:
            while span == BLOCK and i + BLOCK <= reach and not count_in_block(at + i, number):
                i += BLOCK
            end = min(i + span, reach)
            while i < end:  # No branch on which they are.
                who[found] = <int32_t>i
                found += at[i] == number
                i += 1
        return self.who

    cdef bint pass_on(self, Stage stage, const int32_t* who, Py_ssize_t n) noexcept nogil:
        """Put paths at the stages that their routine gave. Return whether one of those is NaN."""
        cdef const Register* following = stage.routine.results[0]
        cdef int32_t numbers[LANES]
        cdef int32_t* out = &self.at[0] if who == NULL else &numbers[0]
        cdef Py_ssize_t i, k, count = 1 if following.uniform else n
        self.machine.loops.cells(out, following.data, 1.0, 1.0, self.stage_count, -1, count)
        if self.machine.loops.matches(out, -1, count):
            self.machine.culprit = 0
            while out[self.machine.culprit] != -1:
                self.machine.culprit += 1
            return True
        if following.uniform:
            self.place(who, n, out[0])
        elif who != NULL:
            for i in range(n):
                self.at[who[i]] = numbers[i]
        for k in range(stage.targets.shape[0]):
            if not following.uniform or stage.targets[k] + 1 == out[0]:
                self.extend(stage.targets[k], n if who == NULL else who[n - 1] + 1)
        return False

    cdef inline void place(self, const int32_t* who, Py_ssize_t n, int32_t number) noexcept nogil:
        cdef Py_ssize_t i
        cdef int32_t* at = self.at
        if who == NULL:
            for i in range(n):
                at[i] = number
        else:
            for i in range(n):
                at[who[i]] = number

    cdef inline void extend(self, Py_ssize_t stage, Py_ssize_t reach) noexcept nogil:
        if stage >= 0 and self.stages[stage] != NULL:
            (<Stage>self.stages[stage]).reach = max((<Stage>self.stages[stage]).reach, reach)

    cdef void bring_together(self, int32_t number, Py_ssize_t n, Py_ssize_t strays) noexcept nogil:
        """Give a stage's n paths the first lanes, of which its strays lack as many."""
        cdef Py_ssize_t gap = 0, stray = n, _
        if not self.is_shuffled:
            self.take_in_inputs()
        for _ in range(strays):
            while gap + BLOCK <= n and count_in_block(self.at + gap, number) == BLOCK:
                gap += BLOCK
            while self.at[gap] == number:
                gap += 1
            while self.at[stray] != number:
                stray += 1
            self.swap(gap, stray)
            self.extend(self.at[stray] - 1, stray + 1)

    cdef void close_up(self) noexcept nogil:
        """Move the paths that still go round ahead of all others, so that fewer are searched."""
        cdef Py_ssize_t i, k, going = 0
        if not self.is_shuffled:
            self.take_in_inputs()
        for i in range(self.size):
            k = self.at[i] - 1
            if k >= 0 and self.stages[k] != NULL and not (<Stage>self.stages[k]).waits:
                if going < i:
                    self.swap(going, i)
                    self.extend(self.at[i] - 1, i + 1)
                going += 1
        for k in range(self.stage_count):
            if self.stages[k] != NULL and not (<Stage>self.stages[k]).waits:
                (<Stage>self.stages[k]).reach = min((<Stage>self.stages[k]).reach, going)

    cdef void take_in_inputs(self) noexcept nogil:
        """Copy the inputs that differ by path into the memory, where lanes can change places."""
        cdef Py_ssize_t i, k
        cdef Source* source
        cdef double* row
        self.is_shuffled, self.rows = True, self.columns
        for i in range(self.size):
            self.path[i] = <int32_t>i
        for k in range(self.input_count):
            source, row = &self.machine.sources[k], self.memory + self.rows * ROW
            if source.stride:
                for i in range(self.size):
                    row[i] = source.data[i * source.stride]
                source.data, source.stride, self.rows = row, 1, self.rows + 1

    cdef inline void swap(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        cdef uint64_t* row = <uint64_t*>self.memory
        cdef Py_ssize_t _
        self.path[a], self.path[b] = self.path[b], self.path[a]
        self.at[a], self.at[b] = self.at[b], self.at[a]
        for _ in range(self.rows):
            row[a], row[b] = row[b], row[a]
            row += ROW


cdef inline int count_in_block(const int32_t* at, int32_t number) noexcept nogil:
    cdef int i, count = 0
    for i in range(BLOCK):
        count += at[i] == number
    return count
