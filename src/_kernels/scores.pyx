"""The score and Jacobian of a canonical GLM over a block of rows, naive or corrected.

Both are linear in six moments of the last column (see quadrature.pxd). The naive fit takes them
at the measurement; RECS adds its correction to them.
"""

import numpy as np

from mecore._kernels.corrections cimport Correction, add_corrections, read_correction
from mecore._kernels.families cimport GAUSSIAN, POISSON, mean_and_slope
from mecore._kernels.inputs cimport allocate, read_rows, require
from mecore._kernels.quadrature cimport MEAN, MOMENTS, SLOPE, X_ALONE, X_MEAN, X_SLOPE, XX_SLOPE
from mecore._kernels.tiles cimport (
    TILE, Rows, add_tile_dots, load_column, load_design, load_optional, mirror_lower, tile_dot,
)


cdef struct Tile:
    double[TILE] eta, outcome, trials, weight, residual, x_residual, truth, share, scratch
    double[MOMENTS * TILE] moments, true_moments


def score_sums(
    row_record,
    const double[::1] theta,
    correction_record,
    Py_ssize_t start,
    Py_ssize_t stop,
    double[:, ::1] row_scores_out=None,
):
    """The weighted sums of the score, of minus its Jacobian, and of Gaussian squared residuals.

    ``correction_record`` may be None. ``row_scores_out``, if given, receives the unweighted
    scores, one column per row of the block.
    """
    cdef list arena = []
    cdef Rows rows = read_rows(row_record, start, stop, arena)
    cdef Py_ssize_t width = rows.width, index, first, n
    require(theta.shape[0] == width and rows.family <= POISSON, "the coefficients or the family")
    cdef bint corrected = correction_record is not None, keep_rows = row_scores_out is not None
    cdef Correction correction
    if corrected:
        correction = read_correction(correction_record, stop - start, arena)
    if keep_rows:
        require(
            row_scores_out.shape[0] == width and row_scores_out.shape[1] == stop - start,
            "the buffer for row scores",
        )
    cdef Tile* tile = <Tile*>allocate(arena, 1, sizeof(Tile))
    cdef double* design = <double*>allocate(arena, width * TILE)
    cdef double* x = design + (width - 1) * TILE
    cdef double beta = theta[width - 1], squares = 0
    score, jacobian = np.zeros(width), np.zeros((width, width))
    cdef double[::1] score_out = score
    cdef double[:, ::1] jacobian_out = jacobian

    with nogil:
        for index in range((stop - start + TILE - 1) // TILE):
            first = start + index * TILE
            n = min(TILE, stop - first)
            load_design(&rows, &theta[0], first, n, design, tile.eta)
            load_column(&rows.outcome, first, n, 0, 1, tile.outcome)
            load_optional(&rows.trials, first, n, 1, tile.trials)
            load_optional(&rows.weights, first, n, 1, tile.weight)
            take_moments(rows.family, beta, x, tile, tile.moments)
            if corrected:
                add_corrections(
                    &correction, rows.family, beta, tile.eta, x, first - start, n, tile.moments
                )
            if rows.share.data != NULL:
                blend_in_truth(&rows, beta, first, n, tile)
            take_residuals(tile)
            if keep_rows:
                write_row_scores(
                    tile, design, width, n, &row_scores_out[0, first - start], stop - start
                )
            if rows.family == GAUSSIAN:
                squares += squared_residuals(tile, beta)
            add_score(tile, design, width, &score_out[0])
            add_jacobian(tile, design, width, &jacobian_out[0, 0])
        mirror_lower(&jacobian_out[0, 0], width)
    return score, jacobian, squares


cdef void take_moments(
    int family, double beta, const double* x, Tile* tile, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        tile.scratch[i] = tile.eta[i] + beta * x[i]
    mean_and_slope(family, tile.scratch, TILE, out + MEAN * TILE, out + SLOPE * TILE)
    for i in range(TILE):
        out[X_ALONE * TILE + i] = x[i]
        out[X_MEAN * TILE + i] = x[i] * out[MEAN * TILE + i]
        out[X_SLOPE * TILE + i] = x[i] * out[SLOPE * TILE + i]
        out[XX_SLOPE * TILE + i] = x[i] * out[X_SLOPE * TILE + i]


cdef void blend_in_truth(
    const Rows* rows, double beta, Py_ssize_t first, Py_ssize_t n, Tile* tile
) noexcept nogil:
    cdef Py_ssize_t i, moment, last = rows.width - 1
    load_column(&rows.share, first, n, 0, 1, tile.share)
    load_column(&rows.truth, first, n, rows.centre[last], rows.scale[last], tile.truth)
    for i in range(TILE):
        tile.truth[i] = 0 if tile.share[i] == 0 else tile.truth[i]
    take_moments(rows.family, beta, tile.truth, tile, tile.true_moments)
    for moment in range(MOMENTS):
        for i in range(TILE):
            tile.moments[moment * TILE + i] = (
                (1 - tile.share[i]) * tile.moments[moment * TILE + i]
                + tile.share[i] * tile.true_moments[moment * TILE + i]
            )


cdef void take_residuals(Tile* tile) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        tile.residual[i] = tile.outcome[i] - tile.trials[i] * tile.moments[MEAN * TILE + i]
        tile.x_residual[i] = (
            tile.outcome[i] * tile.moments[X_ALONE * TILE + i]
            - tile.trials[i] * tile.moments[X_MEAN * TILE + i]
        )


cdef void write_row_scores(
    const Tile* tile,
    const double* design,
    Py_ssize_t width,
    Py_ssize_t n,
    double* out,
    Py_ssize_t stride,
) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(width - 1):
        for i in range(n):
            out[j * stride + i] = design[j * TILE + i] * tile.residual[i]
    for i in range(n):
        out[(width - 1) * stride + i] = tile.x_residual[i]


cdef double squared_residuals(Tile* tile, double beta) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rest
    for i in range(TILE):
        rest = tile.outcome[i] - tile.eta[i]
        tile.scratch[i] = rest * rest + beta * (
            beta * tile.moments[XX_SLOPE * TILE + i] - 2 * rest * tile.moments[X_ALONE * TILE + i]
        )
    return tile_dot(tile.weight, tile.scratch)


cdef void add_score(Tile* tile, const double* design, Py_ssize_t width, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(TILE):
        tile.scratch[i] = tile.weight[i] * tile.residual[i]
    add_tile_dots(tile.scratch, design, width - 1, out)
    out[width - 1] += tile_dot(tile.weight, tile.x_residual)


cdef void add_jacobian(
    Tile* tile, const double* design, Py_ssize_t width, double* lower_out
) noexcept nogil:
    cdef Py_ssize_t i, j, last = width - 1
    for i in range(TILE):
        tile.trials[i] *= tile.weight[i]
        tile.scratch[i] = tile.trials[i] * tile.moments[X_SLOPE * TILE + i]
        tile.moments[SLOPE * TILE + i] *= tile.trials[i]
    add_tile_dots(tile.scratch, design, last, lower_out + last * width)
    lower_out[last * width + last] += tile_dot(tile.trials, tile.moments + XX_SLOPE * TILE)
    for j in range(last):
        for i in range(TILE):
            tile.scratch[i] = tile.moments[SLOPE * TILE + i] * design[j * TILE + i]
        add_tile_dots(tile.scratch, design, j + 1, lower_out + j * width)
