"""The sums of the models that run in cycles.

Arrays lie on the grid (draw, strategy, patient, time), some with a leading axis of tunnels, and an
axis of length 1 is broadcast. Each cell of the first three axes is worked out on its own, in a
fixed order, so its bits do not depend on the other cells.
"""

import numpy as np

from libc.string cimport memcpy

from hesimstats._kernels.grid cimport Grid, as_grid, row
from hesimstats._kernels.vector cimport Loops, chosen_loops


cdef enum:
    LANES = 8  # Partial sums, so that the loop vectorises.


cdef inline double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double[LANES] sums
    cdef double total = 0
    cdef Py_ssize_t i, j, whole = n // LANES
    for j in range(LANES):
        sums[j] = 0
    for i in range(whole):
        for j in range(LANES):
            sums[j] += x[i * LANES + j] * y[i * LANES + j]
    for i in range(whole * LANES, n):
        total += x[i] * y[i]
    return total + (
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
    )


def weighted_sum(series, weights):
    """Return the sum of series times weights over tunnels and time, with a time axis of 1."""
    cdef tuple shape = np.broadcast(series, weights).shape
    shape = (1,) * (5 - len(shape)) + shape
    cdef Grid x = as_grid(series, shape), y = as_grid(weights, shape)
    cdef Py_ssize_t u, d, s, p, tunnels = shape[0], n = shape[4]
    if n > 1 and (x.time != 1 or y.time != 1):
        raise ValueError("series and weights must be contiguous in time")
    result = np.zeros(shape[1:4] + (1,))
    cdef double[:, :, :, ::1] out = result
    with nogil:
        for u in range(tunnels):
            for d in range(out.shape[0]):
                for s in range(out.shape[1]):
                    for p in range(out.shape[2]):
                        out[d, s, p, 0] += dot(
                            row(&x, d, s, p) + u * x.tunnel, row(&y, d, s, p) + u * y.tunnel, n
                        )
    return result


def pool(values, const double[::1] weights, const Py_ssize_t[::1] groups, double[:, :, :, :] out):
    """Add each patient's weighted values to out[draw, strategy, group, time]."""
    cdef Py_ssize_t d, s, p, t, patients = weights.shape[0]
    cdef Grid x = as_grid(values, (1, out.shape[0], out.shape[1], patients, out.shape[3]))
    cdef const double* cell
    if groups.shape[0] != patients:
        raise ValueError("weights and groups differ in length")
    for p in range(patients):
        if not 0 <= groups[p] < out.shape[2]:
            raise ValueError(f"there is no group {groups[p]}")
    # Patients outermost, so that each addition need not wait for the one before.
    with nogil:
        for p in range(patients):
            for s in range(out.shape[1]):
                if out.shape[3] == 1:
                    for d in range(out.shape[0]):
                        out[d, s, groups[p], 0] += weights[p] * row(&x, d, s, p)[0]
                    continue
                for d in range(out.shape[0]):
                    cell = row(&x, d, s, p)
                    for t in range(out.shape[3]):
                        out[d, s, groups[p], t] += weights[p] * cell[t * x.time]


def partition(list cumhazes, list reached, double[:, :, :, :, ::1] out, double[:, :, ::1] excess):
    """Fill out[state] with the shares between curves, each `reached` times exp(-cumhaz).

    A curve is lowered to the next where it lies above; excess gets the largest such gap.
    """
    cdef Py_ssize_t k, d, s, p, t, n = out.shape[4], curves = len(cumhazes)
    cdef tuple shape = (1, out.shape[1], out.shape[2], out.shape[3], n)
    if not 0 < curves == len(reached) == out.shape[0] - 1:
        raise ValueError("there must be one state more than there are curves")
    if (excess.shape[0], excess.shape[1], excess.shape[2]) != shape[1:4]:
        raise ValueError("excess must have one element for each cell")
    cdef char[::1] memory = np.empty(2 * curves * sizeof(Grid), np.int8)
    cdef Grid* grids = <Grid*>&memory[0]
    for k, array in enumerate(cumhazes + reached):
        grids[k] = as_grid(array, shape)
    cdef double[::1] ones = np.ones(n), gaps = np.empty(n)
    cdef const Loops* loops = chosen_loops()
    cdef const double* cumhaz
    cdef double* own
    cdef double* later
    cdef double share, largest
    with nogil:
        for d in range(out.shape[1]):
            for s in range(out.shape[2]):
                for p in range(out.shape[3]):
                    excess[d, s, p] = 0
                    memcpy(&out[curves, d, s, p, 0], &ones[0], n * sizeof(double))
                    for k in range(curves - 1, -1, -1):
                        own, later = &out[k, d, s, p, 0], &out[k + 1, d, s, p, 0]
                        cumhaz = row(&grids[k], d, s, p)
                        if grids[k].time == 1:
                            for t in range(n):
                                own[t] = -cumhaz[t]
                        else:
                            for t in range(n):
                                own[t] = -cumhaz[t * grids[k].time]
                        loops.exp(own, n)
                        share = row(&grids[curves + k], d, s, p)[0]
                        lower(own, later, &gaps[0], share, n)
                        if dot(&gaps[0], &ones[0], n) > 0:  # A sum vectorises; a maximum does not.
                            largest = excess[d, s, p]
                            for t in range(n):
                                largest = max(largest, gaps[t])
                            excess[d, s, p] = largest


cdef inline void lower(
    double* own, double* later, double* gaps, double share, Py_ssize_t n
) noexcept nogil:
    """Scale a curve, cap it at the next, and leave in that one's place the share between them."""
    cdef Py_ssize_t t
    cdef double value, cap, lowest
    for t in range(n):
        value, cap = own[t] * share, later[t]
        lowest = cap if cap < value else value
        own[t], later[t], gaps[t] = lowest, cap - lowest, value - lowest
