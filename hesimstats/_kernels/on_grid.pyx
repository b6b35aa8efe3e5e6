"""Running a routine at the points of a grid, as the cohort engines and `evaluate` do."""

import numpy as np

cimport cython
from libc.math cimport isnan

from hesimstats._kernels.interpreter cimport LANES, ROW, Machine, Routine, Source


cdef enum:
    MOST_AXES = 16
    SEARCHED = 24  # More lanes than this are searched for a NaN by halves.


@cython.final
cdef class OnGrid:
    """A routine with an array for each source, all of one shape. The last `outputs` are written.

    The lanes run along the last axis, on which the outputs must be contiguous. Rows are counted
    over the other axes, and points over all, in C's order.
    """

    cdef Routine routine
    cdef Machine machine
    cdef list arrays
    cdef Py_ssize_t outputs, axes, length, rows
    cdef const Py_ssize_t[::1] shape
    cdef const Py_ssize_t[:, ::1] strides
    cdef const size_t[::1] origins

    def __init__(self, Routine routine not None, list arrays, Py_ssize_t outputs):
        self.routine, self.machine, self.arrays = routine, routine.machine, arrays
        self.outputs, self.axes = outputs, arrays[0].ndim
        if len(arrays) != self.machine.source_count or not 0 <= outputs <= len(arrays):
            raise ValueError("the arrays do not fit the machine")
        if any([array.shape != arrays[0].shape or array.dtype != float for array in arrays]):
            raise ValueError("the arrays must be floats of one shape")
        if not 0 < self.axes <= MOST_AXES:
            raise ValueError("the arrays have no axes, or too many")
        self.shape = np.array(arrays[0].shape, np.intp)
        self.strides = np.array([x.strides for x in arrays], np.intp) // 8
        self.origins = np.array([x.ctypes.data for x in arrays], np.uintp)
        self.length = self.shape[self.axes - 1]
        self.rows = arrays[0].size // max(self.length, 1)

    cdef void go_to(self, Py_ssize_t row) noexcept nogil:
        """Point the sources at the start of a row."""
        cdef Py_ssize_t k, axis, offset, last = self.axes - 1
        cdef Py_ssize_t place[MOST_AXES]
        for axis in range(last - 1, -1, -1):
            place[axis], row = row % self.shape[axis], row // self.shape[axis]
        self.machine.who = NULL
        for k in range(self.machine.source_count):
            offset = 0
            for axis in range(last):
                offset += place[axis] * self.strides[k, axis]
            self.machine.sources[k].data = <double*>self.origins[k] + offset
            self.machine.sources[k].stride = self.strides[k, last]

    def run(self, Py_ssize_t first_row=0, const Py_ssize_t[::1] widths=None, bint watch=False):
        """Run every row; or one for each of some `widths`, in which only so many lanes are run.

        If `watch`, return the points at which any output is NaN, counted from the first row.
        """
        cdef Py_ssize_t rows = self.rows - first_row if widths is None else widths.shape[0]
        if not 0 <= first_row <= first_row + rows <= self.rows:
            raise ValueError("there are no such rows")
        cdef Py_ssize_t[::1] gaps = np.empty(1 + rows * self.length * watch, np.intp)
        cdef Py_ssize_t _, k, row, width, size, first, n, found = 0
        cdef Source* sources = self.machine.sources
        with nogil:
            for row in range(rows):
                self.go_to(first_row + row)
                first, width = 0, self.length if widths is None else min(widths[row], self.length)
                size = min(width // (max(width - 1, 0) // LANES + 1) + 8, <Py_ssize_t>LANES)
                while first < width:
                    n = min(size, width - first)
                    self.routine.run(n)
                    for _ in range(self.find_gaps(0, n, &gaps[found]) if watch else 0):
                        gaps[found] += row * self.length + first
                        found += 1
                    for k in range(self.machine.source_count):
                        sources[k].data += n * sources[k].stride
                    first += n
        return np.array(gaps[:found])

    cdef Py_ssize_t find_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t* gaps
    ) noexcept nogil:
        """List those of some lanes in which any output is NaN, and return how many."""
        cdef const Source* outputs = self.machine.sources + self.machine.source_count - self.outputs
        cdef Py_ssize_t i, k, found = 0, middle = start + (stop - start + 31) // 32 * 16
        cdef double total = 0.0
        if stop - start > SEARCHED:
            for k in range(self.outputs):
                total += self.machine.loops.sum(outputs[k].data + start, stop - start)
            if isnan(total):
                found = self.find_gaps(start, middle, gaps)
                found += self.find_gaps(middle, stop, gaps + found)
            return found
        for i in range(start, stop):
            for k in range(self.outputs):
                if isnan(outputs[k].data[i]):
                    gaps[found], found = i, found + 1
                    break
        return found

    def run_at(self, Py_ssize_t first_row, const Py_ssize_t[::1] points):
        """Run some points of the plane of the last two axes that starts at a row."""
        if self.axes < 2 or not 0 <= first_row < self.rows or first_row % self.shape[self.axes - 2]:
            raise ValueError("no plane starts at that row")
        cdef Py_ssize_t i, k, n, batch, first, down, across, count = self.machine.source_count
        for i in range(points.shape[0]):
            if not 0 <= points[i] < self.shape[self.axes - 2] * self.length:
                raise ValueError("a point is outside the plane")
        cdef double* packed
        cdef double* plane
        cdef Source* sources = self.machine.sources
        cdef double[:, ::1] room = np.empty((count, ROW))
        cdef Py_ssize_t rows[LANES]
        cdef Py_ssize_t lanes[LANES]
        with nogil:
            for batch in range((points.shape[0] + LANES - 1) // LANES):
                first = batch * LANES
                n = min(<Py_ssize_t>LANES, points.shape[0] - first)
                for i in range(n):
                    rows[i] = points[first + i] // self.length
                    lanes[i] = points[first + i] - rows[i] * self.length
                self.go_to(first_row)
                for k in range(count):
                    down, across = self.strides[k, self.axes - 2], self.strides[k, self.axes - 1]
                    if down or across:
                        plane, packed = sources[k].data, &room[k, 0]
                        for i in range(n):
                            packed[i] = plane[rows[i] * down + lanes[i] * across]
                        sources[k].data, sources[k].stride = packed, 1
                self.routine.run(n)
                self.go_to(first_row)
                for k in range(count - self.outputs, count):
                    down = self.strides[k, self.axes - 2]
                    for i in range(n):
                        sources[k].data[rows[i] * down + lanes[i]] = room[k, i]
