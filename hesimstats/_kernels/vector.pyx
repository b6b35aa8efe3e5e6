"""Vectorised mathematics and the patients' random numbers, on the best instruction set at hand.

The environment variable HESIMSTATS_SIMD, read on import, picks another set.
"""

import os

import numpy as np

from hesimstats.errors import check_choice

from libc.stdint cimport int64_t, uint64_t


cdef extern from "vector_sets.h" nogil:
    const Loops* hs_loops_at(int level)


SAME_TIME = HS_SAME_TIME


def instruction_sets():
    """Return the names of the instruction sets that run here, the fastest last."""
    names = []
    while hs_loops_at(len(names)) != NULL:
        names.append(hs_loops_at(len(names)).name.decode())
    return names


cdef const Loops* loops = NULL


cdef const Loops* chosen_loops() noexcept nogil:
    return loops


def instruction_set():
    """Return the name of the instruction set in use."""
    return loops.name.decode()


def use_instruction_set(name):
    """Switch to an instruction set, for the kernels that start from now on."""
    global loops
    names = instruction_sets()
    check_choice("instruction set for this processor (HESIMSTATS_SIMD)", name, names)
    loops = hs_loops_at(names.index(name))


use_instruction_set(os.environ.get("HESIMSTATS_SIMD") or instruction_sets().pop())


cdef mapped(void (*function)(double*, Py_ssize_t) noexcept nogil, x):
    result = np.array(x, dtype=float, order="C")
    cdef double[::1] flat = result.reshape(-1)
    if flat.shape[0]:
        with nogil:
            function(&flat[0], flat.shape[0])
    return result


def exp(x):
    """Return the exponential as the kernels compute it."""
    return mapped(loops.exp, x)


def expm1(x):
    """Return exp(x) - 1 as the kernels compute it."""
    return mapped(loops.expm1, x)


def log(x):
    """Return the logarithm as the kernels compute it."""
    return mapped(loops.log, x)


def log1p(x):
    """Return log(1 + x) as the kernels compute it."""
    return mapped(loops.log1p, x)


def scramble(const uint64_t[:] counters, uint64_t key):
    """Return the numbers at the given places of the SplitMix64 sequence that starts at a key."""
    result = np.empty(counters.shape[0], dtype=np.uint64)
    cdef uint64_t[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = mix(key + (counters[i] + 1) * GOLDEN)
    return result


def exponentials(
    const uint64_t[:] draw_keys, const uint64_t[:] labels, uint64_t stream, const int64_t[:] visits
):
    """Return a unit exponential for each draw's key, path's label and visit, from one stream.

    These are the numbers that the fused kernel draws for itself.
    """
    cdef Py_ssize_t i, n = labels.shape[0]
    if draw_keys.shape[0] != n or visits.shape[0] != n:
        raise ValueError("draw_keys, labels and visits differ in length")
    result = np.empty(n)
    cdef double[::1] out = result
    cdef uint64_t[::1] keys = np.empty(n, dtype=np.uint64)
    if n:
        with nogil:
            for i in range(n):
                keys[i] = mix(draw_keys[i] + labels[i]) + <uint64_t>(visits[i] - 1) * GOLDEN
            loops.exponentials(&out[0], &keys[0], stream, n)
    return result
