"""A row's correction mixes those of a few operators and basis functions.

The mixture is a product of ``arguments.Factor`` records, the last of which varies fastest.
"""

import numpy as np

from mecore._kernels.bases cimport Basis, evaluate_basis
from mecore._kernels.inputs cimport allocate, read_basis, require
from mecore._kernels.lagrange cimport STENCIL, stencil, stencil_in_run
from mecore._kernels.tiles cimport TILE
from mecore._kernels.vector cimport clamp, quad, quad_fill, quad_fma, quad_load, quad_store


cdef struct Factor:
    const int* first
    const double* values
    Py_ssize_t active, size


cdef struct Mixture:
    Factor* factors
    Py_ssize_t n_factors, n_rows, active
    # One row's part, expanded.
    Py_ssize_t* index
    double* value


def basis_values(basis_record, const double[::1] x):
    """The first function that is active at each x, and the active ones' values in its column."""
    cdef Basis basis = read_basis(basis_record)
    cdef Py_ssize_t n_rows = x.shape[0], index, at, n, a, i
    cdef list arena = []
    cdef double* work = <double*>allocate(arena, basis.active * TILE)
    first, values = np.empty(n_rows, np.intc), np.empty((basis.active, n_rows))
    cdef int[::1] first_out = first
    cdef double[:, ::1] out = values
    with nogil:
        for index in range((n_rows + TILE - 1) // TILE):
            at = index * TILE
            n = min(TILE, n_rows - at)
            evaluate_basis(&basis, &x[at], n, &first_out[at], work)
            for a in range(basis.active):
                for i in range(n):
                    out[a, at + i] = work[a * n + i]
    return first, values


def stencils(const double[::1] position, Py_ssize_t run, Py_ssize_t size):
    """The same for interpolation between ``size`` points that lie in runs of ``run``."""
    require(STENCIL <= run <= size < 2**31 and size % run == 0, "the runs")
    cdef Py_ssize_t i, s
    cdef double[STENCIL] mix
    first, values = np.empty(position.shape[0], np.intc), np.empty((STENCIL, position.shape[0]))
    cdef int[::1] first_out = first
    cdef double[:, ::1] out = values
    with nogil:
        for i in range(position.shape[0]):
            first_out[i] = stencil_in_run(clamp(position[i], 0, size - 1), run, mix)
            for s in range(STENCIL):
                out[s, i] = mix[s]
    return first, values


def combine(factors, const double[:, ::1] matrix):
    """Each row's mixture of the rows of ``matrix``."""
    cdef list arena = []
    cdef Mixture mixture = read_mixture(factors, matrix.shape[0], arena)
    cdef Py_ssize_t size = matrix.shape[1], i
    result = np.empty((mixture.n_rows, size))
    cdef double[:, ::1] out = result
    require(size > 0, "the matrix")
    with nogil:
        for i in range(mixture.n_rows):
            mix_rows(&mixture, i, &matrix[0, 0], size, size, &out[i, 0])
    return result


def look_up(factors, const double[:, :, ::1] table, const double[::1] place):
    """Each row's mixture of ``table``, interpolated at ``place`` along its second axis.

    The result has a row for each entry of the last axis.
    """
    cdef list arena = []
    cdef Mixture mixture = read_mixture(factors, table.shape[0], arena)
    cdef Py_ssize_t size = table.shape[1], count = table.shape[2], i, cell, f, s
    require(place.shape[0] == mixture.n_rows and size >= STENCIL and count > 0, "the table")
    cdef double* mixed = <double*>allocate(arena, STENCIL * count)
    cdef double[STENCIL] mix
    cdef double total
    result = np.empty((count, mixture.n_rows))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(mixture.n_rows):
            cell = stencil(clamp(place[i], 0, size - 1), size, mix)
            mix_rows(&mixture, i, &table[0, cell, 0], size * count, STENCIL * count, mixed)
            for f in range(count):
                total = 0
                for s in range(STENCIL):
                    total += mix[s] * mixed[s * count + f]
                out[f, i] = total
    return result


cdef Mixture read_mixture(records, Py_ssize_t size, list arena) except *:
    cdef Mixture mixture
    cdef const int[::1] first
    cdef const double[:, ::1] values
    cdef Py_ssize_t f, i, its_size, total = 1
    cdef bint outside = False
    mixture.n_factors, mixture.n_rows, mixture.active = len(records), len(records[0].first), 1
    mixture.factors = <Factor*>allocate(arena, mixture.n_factors, sizeof(Factor))
    for f in range(mixture.n_factors):
        first, values, its_size = records[f]
        require(0 < mixture.n_rows == first.shape[0] == values.shape[1], "a factor's rows")
        for i in range(mixture.n_rows):
            outside |= not 0 <= first[i] <= its_size - values.shape[0]
        require(values.shape[0] > 0 and not outside, "a factor's indices")
        mixture.factors[f] = Factor(&first[0], &values[0, 0], values.shape[0], its_size)
        mixture.active *= values.shape[0]
        total *= its_size
    require(total == size, "the size of the mixture")
    mixture.index = <Py_ssize_t*>allocate(arena, mixture.active)
    mixture.value = <double*>allocate(arena, mixture.active)
    return mixture


cdef inline void expand(Mixture* mixture, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t f, a, old, count = 1, base
    cdef const Factor* factor
    cdef double value
    mixture.index[0], mixture.value[0] = 0, 1
    for f in range(mixture.n_factors):
        factor = &mixture.factors[f]
        # Backwards, so that an entry is read before it is overwritten.
        for old in range(count - 1, -1, -1):
            base, value = mixture.index[old] * factor.size + factor.first[i], mixture.value[old]
            for a in range(factor.active):
                mixture.index[old * factor.active + a] = base + a
                mixture.value[old * factor.active + a] = (
                    value * factor.values[a * mixture.n_rows + i]
                )
        count *= factor.active


cdef inline void mix_rows(
    Mixture* mixture, Py_ssize_t i, const double* rows, Py_ssize_t stride, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t run, at, a, g
    cdef double total
    expand(mixture, i)
    for run in range(n // 24):
        mix_quads(mixture, rows + 24 * run, stride, 6, out + 24 * run)
    at = n // 24 * 24
    for run in range((n - at) // 8):
        mix_quads(mixture, rows + at + 8 * run, stride, 2, out + at + 8 * run)
    for g in range(n // 8 * 8, n):
        total = 0
        for a in range(mixture.active):
            total += mixture.value[a] * rows[mixture.index[a] * stride + g]
        out[g] = total


cdef inline void mix_quads(
    const Mixture* mixture, const double* rows, Py_ssize_t stride, Py_ssize_t quads, double* out
) noexcept nogil:
    cdef quad[6] total
    cdef quad value
    cdef const double* row
    cdef Py_ssize_t a, part
    for part in range(quads):
        total[part] = quad_fill(0)
    for a in range(mixture.active):
        value, row = quad_fill(mixture.value[a]), rows + mixture.index[a] * stride
        for part in range(quads):
            total[part] = quad_fma(value, quad_load(row + 4 * part), total[part])
    for part in range(quads):
        quad_store(out + 4 * part, total[part])
