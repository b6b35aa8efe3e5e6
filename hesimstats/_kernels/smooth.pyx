"""A costly function that is smooth in x, and is the same for every lane, read from polynomials.

The line is cut into cells of width 1. When a lane first has an x such as 2.3, the function is
called at 11 points from 2 to 3, and a polynomial is fitted, which then serves thousands of lanes.
In a cell where none fits to about 1e-10, each lane calls the function itself.
"""

import numpy as np

from hesimstats._kernels import chebyshev

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.string cimport memset

from hesimstats._kernels.interpreter cimport LANES, Machine, Register, Routine, Step, lane, written
from hesimstats._kernels.vector cimport POINTS, Panel


cdef enum:
    CELLS = 256
    CALLS = POINTS + 1  # For each cell: at its left end, and at the nodes.


cdef enum:
    UNTRIED
    FITTED
    ROUGH


cdef double NODES[POINTS]
cdef double FIT[POINTS + 2][POINTS]
NODES[:], FIT[:] = chebyshev.interpolation(POINTS)


@cython.final
cdef class Cells:
    """The polynomials of one function, which all the steps that read it share."""

    cdef double[::1] case  # What the function captured, such as a draw's shape.
    cdef Panel panels[CELLS]
    cdef unsigned char states[CELLS]

    def __init__(self):
        self.case = None

    cdef void clear(self) noexcept nogil:
        memset(self.states, UNTRIED, CELLS)
        self.states[0] = self.states[CELLS - 1] = ROUGH  # These have no end.

    cdef void fit(self, Py_ssize_t cell, const double* values) noexcept nogil:
        cdef Panel* panel = &self.panels[cell]
        cdef double term, error = 0.0
        cdef Py_ssize_t j, k
        panel.left, panel.pace, panel.before = cell - CELLS // 2, 2.0, values[0]
        for j in range(POINTS + 2):
            term = 0.0
            for k in range(POINTS):
                term += FIT[j][k] * ((values[k + 1] - values[0]) / NODES[k])
            if j < POINTS:
                panel.c[j] = term
            else:
                error += fabs(term)
        # The error that is left is tens of times smaller than the two highest terms.
        self.states[cell] = FITTED if error < 1e-9 else ROUGH


@cython.final
cdef class Smooth(Step):
    """A routine's value at the operand. All that it captures is the same in every lane."""

    cdef Routine function
    cdef Cells cells
    cdef int32_t first_lane[LANES]

    def __init__(self, Machine machine, out, operands, Routine function, Cells cells not None):
        super().__init__(machine, out, operands, 1)
        if cells.case is None:
            cells.case = np.zeros(function.capture_count)
            cells.clear()
        counts = function.variable_count, function.result_count, function.capture_count
        if counts != (1, 1, len(cells.case)):
            raise ValueError("the function does not fit the cells")
        self.function, self.cells = function, cells

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const Register* x = self.operands[0]
        cdef unsigned char* states = self.cells.states
        cdef int32_t cell[LANES]
        cdef int32_t rough[LANES]
        cdef double at[LANES]
        cdef Py_ssize_t i, count = 0
        cdef double* out = written(self.out, x.uniform)
        n = 1 if x.uniform else n
        for i in range(self.function.capture_count):
            if self.cells.case[i] != self.function.outer[i].data[0]:
                self.cells.case[i] = self.function.outer[i].data[0]
                self.cells.clear()
        self.machine.loops.cells(cell, x.data, 1.0, CELLS // 2, CELLS - 1, 0, n)
        for i in range(n):
            out[i] = x.data[i]
            if states[cell[i]] == UNTRIED:
                self.fit_from(cell + i, n - i)
            if states[cell[i]] == ROUGH:
                rough[count], at[count], count = <int32_t>i, out[i], count + 1
        self.machine.loops.panel_values(out, self.cells.panels, cell, n)
        if count:
            self.call(at, count)
            for i in range(count):
                out[rough[i]] = at[i]
        return 0

    cdef int fit_from(self, const int32_t* cell, Py_ssize_t n) except -1 nogil:
        """Fit the untried cells of some lanes, or as many as one call of the function serves."""
        cdef double at[LANES]
        cdef int32_t chosen[LANES]
        cdef Py_ssize_t i, k, count = 0
        for i in range(n):
            if self.cells.states[cell[i]] == UNTRIED and count < LANES // CALLS:
                self.cells.states[cell[i]], chosen[count] = ROUGH, cell[i]
                at[count * CALLS] = cell[i] - CELLS // 2
                for k in range(POINTS):
                    at[count * CALLS + k + 1] = at[count * CALLS] + 0.5 * NODES[k]
                count += 1
        self.call(at, count * CALLS)
        for i in range(count):
            self.cells.fit(chosen[i], at + i * CALLS)
        return 0

    cdef int call(self, double* x, Py_ssize_t n) except -1 nogil:
        """Replace each x by the function's value."""
        cdef Py_ssize_t i
        self.function.enter(self.first_lane, n)
        self.function.variables[0].data, self.function.variables[0].uniform = x, False
        self.function.run(n)
        for i in range(n):
            x[i] = lane(self.function.results[0], i)
        return 0
