"""Tabulate the correction's basis coefficients along the linear predictor."""

from mecore._kernels.inputs cimport allocate, read_operators, read_per_operator, require
from mecore._kernels.quadrature cimport MOMENTS, Operators, node_errors, node_work_size
from mecore._kernels.vector cimport (
    dot, quad, quad_fill, quad_fma, quad_load, quad_store, whole_quads,
)


def tabulate(
    int family,
    double beta,
    operator_record,
    const double[:, :, ::1] projection,
    const double[:, ::1] points,
    const double[:, :, ::1] resampling,
    double[:, :, :, :, ::1] table_out,
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Fill the tables of the operators from ``start`` to ``stop``.

    The costly quadrature runs at the few ``points[panel]`` of each wide panel.
    ``resampling[piece, power]`` takes those values to a coefficient of one of its narrow pieces.
    """
    cdef Operators operators = read_operators(operator_record)
    cdef Py_ssize_t size = table_out.shape[2], n_outer = operators.n_outer
    cdef const double* matrices = read_per_operator(projection, &operators, size)
    cdef Py_ssize_t n_points = points.shape[1], pieces = resampling.shape[0]
    require(0 <= start <= stop <= operators.count == table_out.shape[0], "the operators")
    require(resampling.shape[1] == 6 and resampling.shape[2] == n_points, "the resampling")
    require(
        table_out.shape[1] == points.shape[0] * pieces
        and table_out.shape[3] == 6
        and table_out.shape[4] == 4,
        "the table",
    )
    cdef list arena = []
    cdef Py_ssize_t padded = whole_quads(n_outer)
    cdef double* work = <double*>allocate(arena, node_work_size(&operators))
    cdef double* errors = <double*>allocate(arena, MOMENTS * padded)
    cdef double* values = <double*>allocate(arena, size * n_points * 4)
    cdef Py_ssize_t g, panel, point, m, moment, piece
    with nogil:
        for g in range(start, stop):
            for panel in range(points.shape[0]):
                for point in range(n_points):
                    node_errors(&operators, g, family, points[panel, point], beta, work, errors)
                    for m in range(size):
                        for moment in range(4):
                            values[(m * n_points + point) * 4 + moment] = dot(
                                matrices + (g * size + m) * n_outer,
                                errors + moment * padded,
                                n_outer,
                            )
                for piece in range(pieces):
                    for m in range(size):
                        resample(
                            &resampling[piece, 0, 0],
                            values + m * n_points * 4,
                            n_points,
                            &table_out[g, panel * pieces + piece, m, 0, 0],
                        )


cdef inline void resample(
    const double* matrix, const double* values, Py_ssize_t n_points, double* quintic_out
) noexcept nogil:
    cdef quad[6] total
    cdef quad value
    cdef Py_ssize_t power, point
    for power in range(6):
        total[power] = quad_fill(0)
    for point in range(n_points):
        value = quad_load(values + 4 * point)
        for power in range(6):
            total[power] = quad_fma(
                quad_fill(matrix[power * n_points + point]), value, total[power]
            )
    for power in range(6):
        quad_store(quintic_out + 4 * power, total[power])
