"""The upper envelope of each draw's net-benefit lines, added up over a grid of thresholds."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

# Net benefits tie if they differ by no more than the rounding of their terms.
cdef double TIE = 16 * DBL_EPSILON

# A whole win. Every number up to 16 divides it, so shares of a tie add up without rounding.
cdef double WIN = 720720
WHOLE_WIN = WIN


def add_envelopes(
    const double[:, ::1] cost,
    const double[:, ::1] effect,
    const double[::1] grid,
    double[:, :, ::1] steps,
):
    """Add to steps[strategy, threshold, :] what changes there for the draws in which it is best.

    cost and effect are by strategy and draw; grid rises from 0 or more. The four sums are the
    number of those draws, their shares of WHOLE_WIN, and their shares of the strategy's effect and
    cost less the first strategy's. A cumulative sum over thresholds gives the totals.
    """
    cdef Py_ssize_t draw, strategies = cost.shape[0], size = grid.shape[0]
    if effect.shape[0] != strategies or effect.shape[1] != cost.shape[1] or not strategies * size:
        raise ValueError("cost and effect must have one shape, and a strategy and a threshold")
    if steps.shape[0] != strategies or steps.shape[1] != size + 1 or steps.shape[2] != 4:
        raise ValueError(f"steps must have the shape ({strategies}, {size + 1}, 4)")
    cdef Py_ssize_t[:, ::1] ranges = np.empty((strategies, 2), dtype=np.intp)
    with nogil:
        for draw in range(cost.shape[1]):
            find_ranges(cost, effect, draw, grid, &ranges[0, 0])
            add_draw(cost, effect, draw, &ranges[0, 0], steps)


cdef inline void find_ranges(
    const double[:, ::1] cost,
    const double[:, ::1] effect,
    Py_ssize_t draw,
    const double[::1] grid,
    Py_ssize_t* ranges,
) noexcept nogil:
    """Set each strategy's [start, stop) of the grid, in which no other strategy is better."""
    cdef Py_ssize_t own, other, strategies = cost.shape[0], size = grid.shape[0]
    cdef double gain, extra, low, high, top_cost = 0, top_effect = 0
    cdef double limits[2]
    for own in range(strategies):
        top_cost = max(top_cost, fabs(cost[own, draw]))
        top_effect = max(top_effect, fabs(effect[own, draw]))
    for own in range(strategies):
        limits[0], limits[1] = grid[0], grid[size - 1]
        low, high = limits[0], limits[1]
        for other in range(strategies):
            # No worse where threshold * gain >= extra.
            gain = effect[own, draw] - effect[other, draw] + TIE * top_effect
            extra = cost[own, draw] - cost[other, draw] - TIE * top_cost
            if gain != 0:
                limits[gain < 0] = extra / gain  # An index, as a branch here cannot be predicted.
                low, high = max(low, limits[0]), min(high, limits[1])
            elif extra > 0:
                low = INFINITY
        ranges[2 * own] = ranges[2 * own + 1] = 0
        if low <= high:
            ranges[2 * own] = count_below(&grid[0], size, low, False)
            ranges[2 * own + 1] = count_below(&grid[0], size, high, True)


cdef inline Py_ssize_t count_below(
    const double* grid, Py_ssize_t size, double value, bint or_equal
) noexcept nogil:
    """Count the thresholds below a value that lies within the grid."""
    cdef Py_ssize_t half, first = 0
    if size > 1:  # Most grids are evenly spaced, so try the place that would give.
        half = <Py_ssize_t>((value - grid[0]) / (grid[size - 1] - grid[0]) * (size - 1))
        if (grid[half] <= value) & ((half == size - 1) | (value < grid[min(half + 1, size - 1)])):
            first, size = half, 1
    while size > 1:
        half = size // 2
        first += half * (grid[first + half] <= value)
        size -= half
    return first + (grid[first] <= value if or_equal else grid[first] < value)


cdef inline void add_draw(
    const double[:, ::1] cost,
    const double[:, ::1] effect,
    Py_ssize_t draw,
    const Py_ssize_t* ranges,
    double[:, :, ::1] steps,
) noexcept nogil:
    """Walk the grid in runs over which the same strategies are best, sharing each run equally."""
    cdef Py_ssize_t own, k, tied, stop, edge, start = 0, size = steps.shape[1] - 1
    cdef double sums[4]
    while start < size:
        stop, tied = size, 0
        for own in range(cost.shape[0]):
            tied += (ranges[2 * own] <= start) & (start < ranges[2 * own + 1])
            edge = ranges[2 * own + (ranges[2 * own] <= start)]
            stop = min(stop, edge + size * (edge <= start))
        for own in range(cost.shape[0]):
            if (ranges[2 * own] <= start) & (start < ranges[2 * own + 1]):
                sums[0], sums[1] = 1, WIN / tied
                sums[2] = (effect[own, draw] - effect[0, draw]) / tied
                sums[3] = (cost[own, draw] - cost[0, draw]) / tied
                for k in range(4):
                    steps[own, start, k] += sums[k]
                    steps[own, stop, k] -= sums[k]
        start = stop
