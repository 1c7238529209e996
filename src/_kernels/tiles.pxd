# Rows are worked on a tile at a time, copied into contiguous columns that stay in cache.

from mecore._kernels.vector cimport quad, quad_fill, quad_fma, quad_load, quad_sum


cdef enum:
    TILE = 256


cdef struct Column:
    const char* data  # NULL for a column that is absent
    Py_ssize_t stride
    bint single


cdef struct Rows:
    int family
    double dispersion
    Py_ssize_t width
    const Column* columns
    const double* centre
    const double* scale
    Column outcome, trials, weights, offset, truth, share


cdef inline void load_column(
    const Column* column, Py_ssize_t start, Py_ssize_t n, double centre, double scale, double* out
) noexcept nogil:
    """Fill a tile with n standardised values, then zeros, so that sums may run past n."""
    cdef Py_ssize_t i, stride = column.stride
    cdef const char* data = column.data + start * stride
    cdef double inverse = 1 / scale
    if column.single:
        for i in range(n):
            out[i] = ((<const float*>(data + i * stride))[0] - centre) * inverse
    elif stride == sizeof(double):
        for i in range(n):
            out[i] = ((<const double*>data)[i] - centre) * inverse
    elif stride == 0:
        fill_tile(((<const double*>data)[0] - centre) * inverse, n, out)
    else:
        for i in range(n):
            out[i] = ((<const double*>(data + i * stride))[0] - centre) * inverse
    for i in range(n, TILE):
        out[i] = 0


cdef inline void fill_tile(double value, Py_ssize_t n, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value
    for i in range(n, TILE):
        out[i] = 0


cdef inline void load_optional(
    const Column* column, Py_ssize_t start, Py_ssize_t n, double default, double* out
) noexcept nogil:
    if column.data == NULL:
        fill_tile(default, n, out)
    else:
        load_column(column, start, n, 0, 1, out)


cdef inline void load_design(
    const Rows* rows,
    const double* theta,
    Py_ssize_t start,
    Py_ssize_t n,
    double* design_out,
    double* eta_out,
) noexcept nogil:
    """Load every column, and the linear predictor without the last column's part."""
    cdef Py_ssize_t i, j
    cdef double coefficient
    cdef double* column
    load_optional(&rows.offset, start, n, 0, eta_out)
    for j in range(rows.width):
        column = design_out + j * TILE
        load_column(&rows.columns[j], start, n, rows.centre[j], rows.scale[j], column)
        if j < rows.width - 1:
            coefficient = theta[j]
            for i in range(n):
                eta_out[i] += coefficient * column[i]


cdef inline double tile_dot(const double* a, const double* b) noexcept nogil:
    cdef quad[4] total
    cdef Py_ssize_t i, part, at
    for part in range(4):
        total[part] = quad_fill(0)
    for i in range(TILE // 16):
        for part in range(4):
            at = 16 * i + 4 * part
            total[part] = quad_fma(quad_load(a + at), quad_load(b + at), total[part])
    return (quad_sum(total[0]) + quad_sum(total[1])) + (quad_sum(total[2]) + quad_sum(total[3]))


cdef inline void add_tile_dots(
    const double* left, const double* tiles, Py_ssize_t count, double* out
) noexcept nogil:
    """Add to ``out[j]`` the dot product of ``left`` with each of ``count`` consecutive tiles."""
    cdef quad[4] total
    cdef quad shared
    cdef Py_ssize_t i, j, part
    cdef const double* four
    for j in range(count // 4):
        four = tiles + 4 * j * TILE
        for part in range(4):
            total[part] = quad_fill(0)
        for i in range(TILE // 4):
            shared = quad_load(left + 4 * i)
            for part in range(4):
                total[part] = quad_fma(shared, quad_load(four + part * TILE + 4 * i), total[part])
        for part in range(4):
            out[4 * j + part] += quad_sum(total[part])
    for j in range(count // 4 * 4, count):
        out[j] += tile_dot(left, tiles + j * TILE)


cdef inline void mirror_lower(double* matrix, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(size):
        for k in range(j):
            matrix[k * size + j] = matrix[j * size + k]
