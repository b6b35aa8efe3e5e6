"""Vectorised mathematics and the patients' random numbers, on the best instruction set at hand.

The environment variable HESIMSTATS_SIMD, read on import, picks another set.
"""

import os

import numpy as np

from hesimstats.errors import check_choice

from libc.stdint cimport int64_t, uint64_t


cdef extern from "vector_sets.h" nogil:
    const Loops* hs_loops_at(int level)


SAME_TIME, GOLDEN_STEP = HS_SAME_TIME, GOLDEN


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


def operations():
    """Return the names of the elementwise operations."""
    names = []
    while loops.operations[len(names)].name != NULL:
        names.append(loops.operations[len(names)].name.decode())
    return names


cdef dict POSITIONS = {name: k for k, name in enumerate(operations())}


cdef Operation operation_named(str name) except NULL:
    return loops.operations[<Py_ssize_t>POSITIONS[name]].run


def operate(name, *operands):
    """Return an elementwise operation of some arrays, as the interpreter computes it."""
    arrays = [np.array(x, dtype=float, order="C") for x in np.broadcast_arrays(*operands)]
    result = np.empty(arrays[0].shape)
    cdef double[::1] out = result.reshape(-1), a, b, c
    a, b, c = [array.reshape(-1) for array in (arrays * 3)[:3]]
    if out.shape[0]:
        operation_named(name)(&out[0], &a[0], &b[0], &c[0], (1 << len(arrays)) - 1, out.shape[0])
    return result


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

    These are the numbers that a walker's programs draw for themselves.
    """
    cdef Py_ssize_t i, n = labels.shape[0]
    if draw_keys.shape[0] != n or visits.shape[0] != n:
        raise ValueError("draw_keys, labels and visits differ in length")
    keys = np.empty(n, dtype=np.uint64)
    cdef uint64_t[::1] out = keys
    for i in range(n):
        out[i] = mix(draw_keys[i] + labels[i]) + <uint64_t>(visits[i] - 1) * GOLDEN + stream
    return -operate("log", operate("uniform", keys.view(float), 0.0))
