"""Numbers that vary by draw, strategy and path, held without forming that whole array."""

import numpy as np


cdef class Shaped:
    """A part of the fused kernel, made for a shape (draws, strategies, paths).

    Bounds checks are off, so each part broadcasts its arrays to that shape, and checks that
    the parts it is given were made for the same one.
    """

    cdef fits(self, Shaped other):
        if other is not None and other.shape != self.shape:
            raise ValueError(f"a part made for {other.shape} cannot serve {self.shape}")


cdef class Field(Shaped):
    """offset[draw, strategy] + the sum over j of coefficients[draw, strategy, j] * columns[j].

    columns is [draw, strategy, j, path]; any array may have length 1 on its first two axes.
    """

    def __init__(self, shape, offset, coefficients=None, columns=None):
        self.shape = draws, strategies, paths = tuple(shape)
        if columns is None:
            coefficients, columns = np.empty((1, 1, 0)), np.empty((1, 1, 0, paths))
        terms = columns.shape[2]
        if columns.shape[3] != paths:
            raise ValueError(f"columns has {columns.shape[3]} paths, not {paths}")
        self.by_strategy = coefficients.shape[1] > 1 or columns.shape[1] > 1
        self.offset = np.broadcast_to(offset, (draws, strategies))
        self.coefficients = np.broadcast_to(coefficients, (draws, strategies, terms))
        self.columns = np.broadcast_to(
            np.ascontiguousarray(columns), (draws, strategies, terms, paths)
        )
        self.held[0] = -1

    cdef void add_to(self, const Batch* batch, double* x, double keep, double add) noexcept nogil:
        """Set x to keep * x + add * the field."""
        cdef double scratch[CHUNK]
        cdef double offset = add * self.offset[batch.draw, batch.strategy]
        if self.columns.shape[2] == 0:
            batch.loops.affine(x, keep, offset, batch.n)
            return
        self.sum_columns(batch)
        batch.loops.combine(x, keep, gathered(batch, self.chunk, scratch), add, offset, batch.n)

    cdef void load(self, const Batch* batch, double* x) noexcept nogil:
        batch.loops.fill(x, 0.0, batch.n)
        self.add_to(batch, x, 1.0, 1.0)

    cdef void sum_columns(self, const Batch* batch) noexcept nogil:
        """Sum the terms for the batch's chunk, unless another strategy or visit already has."""
        cdef Py_ssize_t j, draw = batch.draw, strategy = batch.strategy if self.by_strategy else 0
        if self.held[0] == draw and self.held[1] == strategy and self.held[2] == batch.first:
            return
        self.held[0], self.held[1], self.held[2] = draw, strategy, batch.first
        batch.loops.fill(self.chunk, 0.0, batch.size)
        for j in range(self.columns.shape[2]):
            batch.loops.combine(
                self.chunk, 1.0, &self.columns[draw, strategy, j, batch.first],
                self.coefficients[draw, strategy, j], 0.0, batch.size,
            )
