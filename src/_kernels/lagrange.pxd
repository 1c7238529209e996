# Interpolation from the eight nearest points of an even grid.

cdef enum:
    STENCIL = 8


cdef inline Py_ssize_t stencil(double position, Py_ssize_t size, double* mix_out) noexcept nogil:
    """The weights for a position from 0 to ``size - 1``; returns the first point's index."""
    cdef Py_ssize_t first = min(max(<Py_ssize_t>position - STENCIL // 2 + 1, 0), size - STENCIL), s
    cdef double t = position - first, product = 1.0 / 5040
    # Signed binomial coefficients over 7! are the inverse denominators for eight even points.
    cdef double[STENCIL] binomials = [-1, 7, -21, 35, -35, 21, -7, 1]
    for s in range(STENCIL):
        mix_out[s] = product * binomials[s]
        product *= t - s
    product = 1
    for s in range(STENCIL):
        mix_out[STENCIL - 1 - s] *= product
        product *= t - (STENCIL - 1 - s)
    return first


cdef inline Py_ssize_t stencil_in_run(
    double position, Py_ssize_t run, double* mix_out
) noexcept nogil:
    """The same where grids of ``run`` points lie end to end."""
    cdef Py_ssize_t run_start = <int>position // <int>run * run
    return run_start + stencil(position - run_start, run, mix_out)
