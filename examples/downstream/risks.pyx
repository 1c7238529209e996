import numpy as np

from mecore._kernels.families cimport BINOMIAL, mean_and_slope


def risks(const double[::1] eta):
    """The logistic function and its derivative."""
    result = np.empty((2, len(eta)))
    cdef double[:, ::1] out = result
    with nogil:
        mean_and_slope(BINOMIAL, &eta[0], eta.shape[0], &out[0, 0], &out[1, 0])
    return result
