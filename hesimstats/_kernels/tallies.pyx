"""What the fused kernel keeps of each batch of stays: the occupancy, or the stays themselves."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t

from hesimstats._kernels.batch cimport CHUNK, Batch, Shaped


cdef class Tally(Shaped):
    """Something that is shown every stay."""

    def __init__(self, shape, groups, states):
        self.shape, self.groups, self.states = tuple(shape), groups, states

    cdef void begin(self, const Batch* batch) noexcept nogil:
        """See the paths that start in a state."""

    cdef int add(self, const Batch* batch, const int32_t* targets) except -1 nogil:
        """See finished stays. targets[winner] is the next state; targets[-1] is this one."""
        return 0

    cdef void close(self, const Batch* batch) noexcept nogil:
        """Finish a draw and group, for every strategy."""


cdef class Occupancy(Tally):
    """Fill out[draw, strategy, group, state, time] with the weight present over totals[group].

    A move is entered once, at the first of the times that sees it, and the running sum does
    the rest. That sum is exact if the weights are whole numbers that add up to under 2**53.
    """

    cdef double[:, :, :, :, ::1] out
    cdef const double[::1] totals
    cdef double[:, :, ::1] changes
    cdef const double[::1] padded
    cdef const int32_t[::1] guesses
    cdef double scale, shift

    def __init__(self, shape, times, totals, out):
        super().__init__(shape, len(totals), out.shape[3])
        if out.shape != (*shape[:2], self.groups, self.states, len(times)) or not len(times):
            raise ValueError(f"out has shape {out.shape}")
        self.out, self.totals = out, totals
        self.changes = np.zeros((shape[1], self.states, len(times) + 1))
        self.padded = np.concatenate([[-INFINITY], times, [INFINITY]])
        # An even grid of cells, each with its first guess, which even times fit exactly.
        cells = 4 * max(len(times) - 1, 1)
        width = max((times[len(times) - 1] - times[0]) / cells, 1e-9)
        self.scale, self.shift = 1 / width, 1 - times[0] / width
        middles = times[0] + width * (np.arange(cells + 2) - 0.5)
        self.guesses = np.searchsorted(times, middles).astype(np.int32)

    cdef void begin(self, const Batch* batch) noexcept nogil:
        self.changes[batch.strategy, batch.state, 0] += batch.loops.sum_where(
            batch.weight, batch.start, 0.0, batch.n
        )

    cdef int add(self, const Batch* batch, const int32_t* targets) except -1 nogil:
        cdef int32_t cells[CHUNK]
        cdef Py_ssize_t i, k, width = self.changes.shape[2]
        cdef const double* times = &self.padded[1]
        cdef const int32_t* guesses = &self.guesses[0]
        cdef double* changes = &self.changes[batch.strategy, 0, 0]
        cdef double* own = changes + batch.state * width
        cdef double stop, weight
        batch.loops.cells(
            cells, batch.stop, self.scale, self.shift, self.guesses.shape[0] - 1, batch.n
        )
        for i in range(batch.n):
            k, stop, weight = guesses[cells[i]], batch.stop[i], batch.weight[i]
            while times[k] < stop:
                k += 1
            while times[k - 1] >= stop:
                k -= 1
            own[k] -= weight
            changes[targets[<Py_ssize_t>batch.winner[i]] * width + k] += weight
        return 0

    cdef void close(self, const Batch* batch) noexcept nogil:
        cdef Py_ssize_t strategy, state, k, n = self.out.shape[4]
        cdef double present, total = self.totals[batch.group]
        cdef double* changes
        for strategy in range(self.changes.shape[0]):
            for state in range(self.states):
                changes = &self.changes[strategy, state, 0]
                present = 0.0
                for k in range(n):
                    present += changes[k]
                    changes[k] = present
                batch.loops.divide(
                    &self.out[batch.draw, strategy, batch.group, state, 0], changes, total, n
                )
                batch.loops.fill(changes, 0.0, n + 1)


cdef class Recorder(Tally):
    """Keep every stay, each path's in the order they happened."""

    cdef int32_t[:, ::1] labels
    cdef double[:, ::1] times
    cdef Py_ssize_t n

    def __init__(self, shape, groups, states):
        super().__init__(shape, groups, states)
        self.labels, self.times = np.empty((5, 0), np.int32), np.empty((2, 0))
        self.grow(2 * shape[0] * shape[1] * shape[2])

    def stays(self):
        """Return draw, strategy, path, state, next state (-1 at the horizon), start and stop."""
        return (*np.asarray(self.labels)[:, :self.n], *np.asarray(self.times)[:, :self.n])

    cdef grow(self, Py_ssize_t size):
        labels, times = np.empty((5, size + CHUNK), np.int32), np.empty((2, size + CHUNK))
        labels[:, :self.n] = np.asarray(self.labels)[:, :self.n]
        times[:, :self.n] = np.asarray(self.times)[:, :self.n]
        self.labels, self.times = labels, times

    cdef int add(self, const Batch* batch, const int32_t* targets) except -1 nogil:
        cdef Py_ssize_t i, row, winner
        if self.n + batch.n > self.times.shape[1]:
            with gil:
                self.grow(2 * self.n)
        for i in range(batch.n):
            row, winner = self.n + i, <Py_ssize_t>batch.winner[i]
            self.labels[0, row] = <int32_t>batch.draw
            self.labels[1, row] = <int32_t>batch.strategy
            self.labels[2, row] = <int32_t>(batch.first + batch.who[i])
            self.labels[3, row] = <int32_t>batch.state
            self.labels[4, row] = targets[winner] if winner >= 0 else -1
            self.times[0, row], self.times[1, row] = batch.start[i], batch.stop[i]
        self.n += batch.n
        return 0
