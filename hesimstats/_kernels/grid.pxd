# An array on the grid (tunnel, draw, strategy, patient, time), with axes of length 1 broadcast.

cdef struct Grid:
    const double* data
    Py_ssize_t tunnel, draw, strategy, patient, time  # Strides, in elements.


cdef inline Grid as_grid(array, tuple shape) except *:
    """Return an array's strides, broadcast to (tunnel, draw, strategy, patient, time)."""
    cdef const double[:, :, :, :, :] view = array[(None,) * (5 - array.ndim) + (...,)]
    cdef Py_ssize_t axis
    cdef Py_ssize_t[5] steps
    for axis in range(5):
        if view.shape[axis] != 1 and view.shape[axis] != shape[axis]:
            raise ValueError(f"shape {array.shape} does not broadcast to {shape}")
        steps[axis] = 0 if view.shape[axis] == 1 else view.strides[axis] // 8
    return Grid(&view[0, 0, 0, 0, 0], steps[0], steps[1], steps[2], steps[3], steps[4])


cdef inline const double* row(
    const Grid* grid, Py_ssize_t d, Py_ssize_t s, Py_ssize_t p
) noexcept nogil:
    return grid.data + d * grid.draw + s * grid.strategy + p * grid.patient
