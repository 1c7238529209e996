"""The semiparametric score's integral equation, which a canonical link makes one small system a row.

Given the true level, a statistic T of the reading and the outcome is sufficient for the true value.
Everything here varies the outcome, by a distance d from the observed one, while T stays fixed.
"""

import numpy as np

from libc.math cimport ceil, fabs, floor, lgamma, log, sqrt
from libc.string cimport memset

from mecore._kernels.densities cimport Outcomes, read_outcomes
from mecore._kernels.families cimport BINOMIAL, GAUSSIAN, POISSON
from mecore._kernels.inputs cimport allocate, require
from mecore._kernels.vector cimport vector_exp


cdef enum:
    MOST_POINTS = 96


cdef struct Row:
    Py_ssize_t size
    int family
    double y, trials, inverse_dispersion, spread
    const double* rates
    double* eta
    double* log_evidence
    double* residual


def efficient_residuals(
    outcome_record,
    const double[:, ::1] eta,
    const double[:, ::1] posterior_eta,
    const double[:, ::1] log_evidence,
    const double[::1] spread,
    const double[:, :, ::1] rates,
    const Py_ssize_t[::1] recorded,
):
    """Row i's score is the sum over levels of ``result[level, i]`` times its columns at that
    level's posterior mean. The last row of the result is the score for the log dispersion.

    The first three arrays have a row for each true level: the predictor at the reading, that at
    the posterior mean, and the log likelihood without the record. ``spread`` is the error variance
    of the predictor. ``rates`` has the axes (row or all, true, recorded).
    """
    cdef list arena = []
    cdef Py_ssize_t size = eta.shape[0], n = eta.shape[1], i, e
    cdef Outcomes outcomes = read_outcomes(outcome_record, n)
    require(outcomes.family <= POISSON, "a canonical family")
    require(size == posterior_eta.shape[0] == log_evidence.shape[0], "the levels")
    require(n == posterior_eta.shape[1] == log_evidence.shape[1], "the rows")
    require(n == spread.shape[0] == recorded.shape[0], "the rows")
    require(rates.shape[0] in (1, n) and 0 < size == rates.shape[1] == rates.shape[2], "the rates")
    for i in range(n):
        require(0 <= recorded[i] < size, "a recorded level")
    cdef double* work = <double*>allocate(arena, size * (2 * size + 8))
    cdef Row row
    row.size, row.family = size, outcomes.family
    row.inverse_dispersion = 1 / outcomes.dispersion
    row.eta, row.log_evidence, row.residual = work, work + size, work + 2 * size
    result = np.empty((size + 1, n))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(n):
            row.y, row.trials = outcomes.values[i], outcomes.trials[i]
            row.spread = spread[i] * row.inverse_dispersion * row.inverse_dispersion
            row.rates = &rates[i if rates.shape[0] > 1 else 0, 0, 0]
            for e in range(size):
                row.eta[e], row.log_evidence[e] = eta[e, i], log_evidence[e, i]
                row.residual[e] = row.y - posterior_eta[e, i]
            solve_row(&row, recorded[i], work + 3 * size, &out[0, i], n)
    return result


cdef void solve_row(
    const Row* row, Py_ssize_t recorded, double* work, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef Py_ssize_t size = row.size, true, e, s, g, count
    cdef double* odds = work
    cdef double* posterior = work + size
    cdef double* squares = work + 2 * size
    cdef double* system = work + 3 * size  # transposed
    cdef double* shifts = system + size * size
    cdef double[MOST_POINTS] distance, mass
    cdef double total, part
    memset(squares, 0, size * (2 * size + 1) * sizeof(double))
    for true in range(size):
        count = outcome_law(row, row.eta[true], distance, mass)
        for g in range(count):
            level_odds(row, distance[g], odds)
            memset(posterior, 0, size * sizeof(double))
            for s in range(size):
                if row.rates[true * size + s] > 0:
                    total = 0
                    for e in range(size):
                        total += odds[e] * row.rates[e * size + s]
                    part = row.rates[true * size + s] / total
                    for e in range(size):
                        posterior[e] += part * odds[e] * row.rates[e * size + s]
            for e in range(size):
                part = mass[g] * posterior[e]
                system[e * size + true] += part
                shifts[e * size + true] += part * distance[g]
                squares[true] += part * (row.residual[e] + distance[g]) ** 2
        system[true * size + true] += 1e-12

    level_odds(row, 0, odds)
    total, part = 0, 0
    for e in range(size):
        odds[e] *= row.rates[e * size + recorded]
        total += odds[e]
    for e in range(size):
        odds[e] /= total
        part += odds[e] * row.residual[e] ** 2
    eliminate(system, odds, size)
    for e in range(size):
        total = 0
        for true in range(size):
            total -= odds[true] * shifts[e * size + true]
        out[e * stride] = total * row.inverse_dispersion
        part -= odds[e] * squares[e]
    out[size * stride] = 0.5 * part * row.inverse_dispersion


cdef inline void level_odds(const Row* row, double distance, double* out) noexcept nogil:
    cdef Py_ssize_t e
    cdef double top = -1e300
    for e in range(row.size):
        out[e] = row.log_evidence[e] + distance * (row.eta[e] - row.eta[0]) * row.inverse_dispersion
        top = max(top, out[e])
    for e in range(row.size):
        out[e] = 1 if out[e] == top else vector_exp(max(out[e] - top, -500))


cdef Py_ssize_t outcome_law(
    const Row* row, double eta, double* distance_out, double* mass_out
) noexcept nogil:
    """The outcome's law given T and one level, on points that depend on the row through T alone."""
    cdef double variance, mode, sd, stride, y, top = -1e300, total = 0, sign = 1 - 2 * row.y
    cdef Py_ssize_t g, reach, count = 0
    if row.family == BINOMIAL and row.trials == 1:
        distance_out[0], distance_out[1] = 0, sign
        total = vector_exp(sign * eta - 0.5 * row.spread)
        mass_out[0] = 1 / (1 + total)
        mass_out[1] = total * mass_out[0]
        return 2
    if row.family == GAUSSIAN:
        variance = 1 / (row.inverse_dispersion + row.spread)
        for count in range(29):
            y = 0.5 * (count - 14)
            distance_out[count] = (eta - row.y) * row.inverse_dispersion * variance + y * sqrt(variance)
            mass_out[count] = -0.5 * y * y
        count = 29
    else:
        mode = count_mode(row, eta)
        variance = row.spread + 1 / (mode + 1)
        sd = 1 / sqrt(variance + (1 / (row.trials - mode + 1) if row.family == BINOMIAL else 0))
        stride = max(floor(sd / 2), 1)
        reach = <Py_ssize_t>min(ceil((7 * sd + 6) / stride), 47) if sd > 0 else 0
        for g in range(-reach, reach + 1):
            y = mode + g * stride
            if y >= 0 and (row.family == POISSON or y <= row.trials):
                distance_out[count] = y - row.y
                mass_out[count] = (y - row.y) * (eta - 0.5 * row.spread * (y - row.y)) - lgamma(y + 1)
                if row.family == BINOMIAL:
                    mass_out[count] -= lgamma(row.trials - y + 1)
                count += 1
    for g in range(count):
        top = max(top, mass_out[g])
    for g in range(count):
        mass_out[g] = vector_exp(mass_out[g] - top)
        total += mass_out[g]
    for g in range(count):
        mass_out[g] /= total
    return count


cdef inline bint rises(const Row* row, double eta, double y) noexcept nogil:
    """Whether y + 1 is likelier than y."""
    cdef double room = row.trials - y if row.family == BINOMIAL else 1
    return room > 0 and eta - row.spread * (y - row.y + 0.5) + log(room / (y + 1)) > 0


cdef double count_mode(const Row* row, double eta) noexcept nogil:
    cdef double low = -1, high = row.y, middle
    while high < 1e15 and rises(row, eta, high):
        low, high = high, 2 * high + 1
    for _ in range(64):
        if high - low <= 1:
            break
        middle = floor(0.5 * (low + high))
        if rises(row, eta, middle):
            low = middle
        else:
            high = middle
    return high


cdef void eliminate(double* matrix, double* vector, Py_ssize_t size) noexcept nogil:
    """Solve in place. A call of LAPACK would cost more than the whole row."""
    cdef Py_ssize_t j, k, m, best
    cdef double factor
    for j in range(size):
        best = j
        for k in range(j + 1, size):
            if fabs(matrix[k * size + j]) > fabs(matrix[best * size + j]):
                best = k
        for m in range(j, size):
            matrix[j * size + m], matrix[best * size + m] = matrix[best * size + m], matrix[j * size + m]
        vector[j], vector[best] = vector[best], vector[j]
        for k in range(j + 1, size):
            factor = matrix[k * size + j] / matrix[j * size + j]
            for m in range(j, size):
                matrix[k * size + m] -= factor * matrix[j * size + m]
            vector[k] -= factor * vector[j]
    for j in range(size - 1, -1, -1):
        for m in range(j + 1, size):
            vector[j] -= matrix[j * size + m] * vector[m]
        vector[j] /= matrix[j * size + j]
