"""The sums behind generalised cross-validation of the ridge penalty."""

import numpy as np

from mecore._kernels.inputs cimport (
    allocate, read_operators, read_per_operator, read_positions, read_rows, require,
)
from mecore._kernels.quadrature cimport (
    MEAN, MOMENTS, X_ALONE, X_MEAN, Operators, node_errors, node_work_size,
)
from mecore._kernels.tiles cimport TILE, Rows, load_column, load_design, load_optional
from mecore._kernels.vector cimport clamp, dot, whole_quads


def spectral_energies(
    row_record,
    const double[::1] theta,
    operator_record,
    const double[::1] root_weights,
    const double[:, :, ::1] directions,
    position,
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Split the squared norm of every row's Delta among its operator's orthonormal directions.

    Returns a row per operator: the energy along each direction, then the energy along none.
    """
    cdef list arena = []
    cdef Rows rows = read_rows(row_record, start, stop, arena)
    cdef Operators operators = read_operators(operator_record)
    cdef Py_ssize_t size = directions.shape[1], n_outer = operators.n_outer, last = rows.width - 1
    cdef const double* frames = read_per_operator(directions, &operators, size)
    cdef const double* positions = read_positions(position, stop - start)
    require(theta.shape[0] == rows.width and root_weights.shape[0] == n_outer, "the vectors")
    cdef Py_ssize_t padded = whole_quads(n_outer), index, first, n, i, j, k, g = 0
    cdef double* design = <double*>allocate(arena, rows.width * TILE)
    cdef double* work = <double*>allocate(arena, node_work_size(&operators))
    cdef double* errors = <double*>allocate(arena, MOMENTS * padded)
    cdef double* delta = <double*>allocate(arena, n_outer)
    cdef double[TILE] eta, outcome, trials, weight, share
    cdef double row_weight, exact_norm
    cdef const double* frame
    result = np.zeros((operators.count, size + 1))
    cdef double[:, ::1] out = result

    with nogil:
        for index in range((stop - start + TILE - 1) // TILE):
            first = start + index * TILE
            n = min(TILE, stop - first)
            load_design(&rows, &theta[0], first, n, design, eta)
            load_column(&rows.outcome, first, n, 0, 1, outcome)
            load_optional(&rows.trials, first, n, 1, trials)
            load_optional(&rows.weights, first, n, 1, weight)
            load_optional(&rows.share, first, n, 0, share)
            for i in range(n):
                row_weight = weight[i] * (1 - share[i]) * (1 - share[i])
                if row_weight == 0:
                    continue
                if positions != NULL:
                    g = <Py_ssize_t>clamp(positions[first - start + i], 0, operators.count - 1)
                frame = frames + g * size * n_outer
                node_errors(&operators, g, rows.family, eta[i], theta[last], work, errors)

                # The scores of the exact columns are multiples of one function of x.
                exact_norm = 0
                for j in range(last):
                    exact_norm += design[j * TILE + i] * design[j * TILE + i]
                for k in range(n_outer):
                    delta[k] = root_weights[k] * trials[i] * errors[MEAN * padded + k]
                add_energies(delta, frame, size, n_outer, row_weight * exact_norm, &out[g, 0])

                for k in range(n_outer):
                    delta[k] = root_weights[k] * (
                        outcome[i] * errors[X_ALONE * padded + k]
                        - trials[i] * errors[X_MEAN * padded + k]
                    )
                add_energies(delta, frame, size, n_outer, row_weight, &out[g, 0])
    return result


cdef inline void add_energies(
    double* delta, const double* frame, Py_ssize_t size, Py_ssize_t n, double weight, double* out
) noexcept nogil:
    # The rest is found by removing each part, as a difference of squares would cancel badly.
    cdef Py_ssize_t m, k
    cdef double along
    for m in range(size):
        along = dot(frame + m * n, delta, n)
        out[m] += weight * along * along
        for k in range(n):
            delta[k] -= along * frame[m * n + k]
    out[size] += weight * dot(delta, delta, n)
