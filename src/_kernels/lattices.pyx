"""Move the nodes of f - A f to an even lattice, so that f is needed at far fewer points.

The weights are those of eight-point interpolation. Nodes beyond the lattice go to its edge.
"""

import numpy as np

from mecore._kernels.inputs cimport read_operators, require
from mecore._kernels.lagrange cimport STENCIL, stencil
from mecore._kernels.quadrature cimport Operators
from mecore._kernels.vector cimport (
    clamp, quad, quad_fill, quad_fma, quad_load, quad_store, vector_asinh,
)


cdef enum:
    MOST_DIMENSIONS = 5


cdef inline double node_at(
    const Operators* operators, Py_ssize_t g, Py_ssize_t k, Py_ssize_t node, double* x_out
) noexcept nogil:
    """Returns the node's weight. The outer node itself comes after the last inner one."""
    cdef Py_ssize_t d = operators.dimensions, j, at = operators.rule[g] * operators.n_inner + node
    for j in range(d):
        x_out[j] = operators.outer[k * d + j]
    if node == operators.n_inner:
        return 1
    for j in range(d):
        x_out[j] += (
            operators.sd[(g * operators.n_outer + k) * d + j] * operators.inner_nodes[at * d + j]
        )
    return -operators.inner_weights[at]


cdef inline void add_stencil(double weight, const double* mix, double* out) noexcept nogil:
    cdef quad factor = quad_fill(weight)
    quad_store(out, quad_fma(factor, quad_load(mix), quad_load(out)))
    quad_store(out + 4, quad_fma(factor, quad_load(mix + 4), quad_load(out + 4)))


def along_predictor(
    operator_record, Py_ssize_t g, const double[::1] per_unit, double origin, Py_ssize_t size
):
    """Operator g on the lattice of ``origin + per_unit @ x``, with the axes (node, product, point).

    The products are x_a * x_b for b <= a, where x_0 is 1 and the variables count from 1.
    """
    cdef Operators operators = read_operators(operator_record, MOST_DIMENSIONS)
    cdef Py_ssize_t d = operators.dimensions, k, node, a, b, cell
    require(0 <= g < operators.count and per_unit.shape[0] == d and size >= STENCIL, "the lattice")
    cdef double[MOST_DIMENSIONS + 1] x
    cdef double[STENCIL] mix
    cdef double weight, place
    cdef double* target
    result = np.zeros((operators.n_outer, (d + 1) * (d + 2) // 2, size))
    cdef double[:, :, ::1] out = result
    with nogil:
        x[0] = 1
        for k in range(operators.n_outer):
            for node in range(operators.n_inner + 1):
                weight, place = node_at(&operators, g, k, node, &x[1]), origin
                if weight == 0:
                    continue
                for a in range(d):
                    place += per_unit[a] * x[a + 1]
                cell = stencil(clamp(place, 0, size - 1), size, mix)
                target = &out[k, 0, cell]
                for a in range(d + 1):
                    for b in range(a + 1):
                        add_stencil(weight * x[a] * x[b], mix, target)
                        target += size
    return result


def along_axes(
    operator_record,
    Py_ssize_t g,
    double scale,
    double step,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] sizes,
):
    """Operator g, in one or two variables, with a row for each outer node.

    Point i of axis j has asinh(x / scale) = (first[j] + i) * step. The last axis varies fastest.
    """
    cdef Operators operators = read_operators(operator_record, 2)
    cdef Py_ssize_t d = operators.dimensions, k, node, j, s, total = 1
    require(0 <= g < operators.count and d == first.shape[0] == sizes.shape[0], "the lattice")
    for j in range(d):
        require(sizes[j] >= STENCIL, "the size of the lattice")
        total *= sizes[j]
    cdef double[2] x
    cdef double[2][STENCIL] mix
    cdef Py_ssize_t[2] cell
    cdef double weight, place
    result = np.zeros((operators.n_outer, total))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(operators.n_outer):
            for node in range(operators.n_inner + 1):
                weight = node_at(&operators, g, k, node, x)
                if weight == 0:
                    continue
                for j in range(d):
                    place = vector_asinh(x[j] / scale) / step - first[j]
                    cell[j] = stencil(clamp(place, 0, sizes[j] - 1), sizes[j], mix[j])
                if d == 1:
                    add_stencil(weight, mix[0], &out[k, cell[0]])
                    continue
                for s in range(STENCIL):
                    add_stencil(
                        weight * mix[0][s], mix[1], &out[k, (cell[0] + s) * sizes[1] + cell[1]]
                    )
    return result
