# The mean of each canonical family as a function of the linear predictor.

from libc.math cimport fabs

from mecore._kernels.vector cimport vector_exp


cdef enum:
    GAUSSIAN = 0
    BINOMIAL = 1
    POISSON = 2


cdef inline void mean_and_slope(
    int family, const double* eta, Py_ssize_t n, double* mean_out, double* slope_out
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double small, inverse, lower
    if family == BINOMIAL:
        # The exponentials go first, alone: two short loops overlap better than one long one.
        for i in range(n):
            slope_out[i] = vector_exp(-fabs(eta[i]))
        for i in range(n):
            small = slope_out[i]
            inverse = 1 / (1 + small)
            lower = small * inverse
            mean_out[i] = inverse if eta[i] > 0 else lower
            slope_out[i] = lower * inverse
    elif family == POISSON:
        for i in range(n):
            small = vector_exp(eta[i])
            mean_out[i] = small
            slope_out[i] = small
    else:
        for i in range(n):
            mean_out[i] = eta[i]
            slope_out[i] = 1
