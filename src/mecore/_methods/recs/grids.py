"""Where the correction is fitted, and from which functions: the Hermite and the spline form."""

from dataclasses import dataclass, replace
from math import asinh, sinh
from typing import NamedTuple

import numpy as np

from mecore import _kernels
from mecore._inference.blocks import Workers, block_size, blocks_of
from mecore._kernels.arguments import HERMITE, SPLINE, Basis, Operators, Rows
from mecore._measurement.laws import normal_rule
from mecore._types import Floats

_SPLINES_FROM = 2000
_DEFAULT_SIZES = {"hermite": (6, 20, 20), "spline": (16, 71, 48)}

_SPLINE_SCALE = 1.5  # splines live on asinh((w - mean) / (1.5 SD))
_HISTOGRAM = np.linspace(-7.2, 7.2, 8192)  # that reaches 1,000 SDs
# A hair over 0.01%. A whole number of rows would put the quantile in the gap between two of
# them, and leave it to rounding, and so to the order of the rows, which end is taken.
_TAIL = 1.0031831e-4
_FLOOR = 1e-3


class Sizes(NamedTuple):
    basis: str
    n_basis: int
    n_outer: int
    n_inner: int


@dataclass(frozen=True)
class Grid:
    """``basis`` is on the kernels' x axis. ``unit_nodes`` are in units of its centre and scale."""

    basis: Basis
    unit_nodes: Floats
    weights: Floats
    penalty: Floats  # for alpha = 1
    n_inner: int

    @property
    def nodes(self) -> Floats:
        return self.basis.centre + self.basis.scale * self.unit_nodes

    def placed(self, rows: Rows, mean: float, sd: float) -> "Grid":
        """The same shape, on readings with this mean and SD in the user's units."""
        scale = sd * (_SPLINE_SCALE if self.basis.kind == SPLINE else 1) / rows.scale[-1]
        centre = (mean - rows.centre[-1]) / rows.scale[-1]
        return replace(self, basis=self.basis._replace(centre=centre, scale=scale))


def resolve_sizes(
    basis: str, n_basis: int | None, n_outer: int | None, n_inner: int | None, size: float
) -> Sizes:
    if basis == "auto":
        basis = "spline" if size >= _SPLINES_FROM else "hermite"
    usual_basis, usual_outer, usual_inner = _DEFAULT_SIZES[basis]
    n_basis = n_basis or usual_basis
    # More functions need more nodes to tell them apart.
    sizes = Sizes(
        basis,
        n_basis,
        n_outer or max(usual_outer, 2 * n_basis),
        n_inner or max(usual_inner, n_basis),
    )
    if basis == "spline" and n_basis < 4:
        raise ValueError(f"A cubic spline needs n_basis of at least 4, not {n_basis}.")
    if sizes.n_outer <= n_basis:
        raise ValueError(
            f"n_outer ({sizes.n_outer}) must be larger than n_basis ({n_basis} with the "
            f"{basis} basis)."
        )
    return sizes


def hermite_grid(sizes: Sizes) -> Grid:
    basis = Basis(HERMITE, sizes.n_basis, 0.0, 1.0)
    return Grid(basis, *normal_rule(sizes.n_outer), np.eye(sizes.n_basis), sizes.n_inner)


def spline_grid(
    sizes: Sizes, rows: Rows, mean: float, sd: float, error_sd: float, workers: Workers
) -> Grid:
    scale = _SPLINE_SCALE * sd
    mass = workers.sum(
        lambda block: _kernels.columns.asinh_histogram(
            rows.columns[-1], rows.weights, mean, scale, _HISTOGRAM[-1], len(_HISTOGRAM), *block
        ),
        blocks_of(len(rows.outcome), block_size(1)),
    )
    mass /= mass.sum()
    low, high = _lower_quantile(mass), -_lower_quantile(mass[::-1])
    unit_nodes = np.sinh(np.linspace(low, high, sizes.n_outer))
    weights = _node_weights(mass, low, high, sizes.n_outer)

    # Without this margin, bounded skewed errors leave a bias of about 2%.
    margin = 2 * error_sd / scale
    knots = asinh(sinh(low) - margin), asinh(sinh(high) + margin)
    basis = Basis(SPLINE, sizes.n_basis, 0.0, 1.0, *knots)
    values = _values_at(basis, unit_nodes)
    # About the variance that the correction adds.
    penalty = (values * weights) @ values.T + _FLOOR / sizes.n_basis * np.eye(sizes.n_basis)
    return Grid(basis, unit_nodes, weights, penalty, sizes.n_inner)


def _lower_quantile(mass: Floats) -> float:
    cumulative = np.cumsum(mass)
    cell = int(np.searchsorted(cumulative, _TAIL))
    step = _HISTOGRAM[1] - _HISTOGRAM[0]
    return _HISTOGRAM[cell] + step * (0.5 - (cumulative[cell] - _TAIL) / mass[cell])


def _node_weights(mass: Floats, low: float, high: float, count: int) -> Floats:
    """The histogram on ``count`` even nodes, lightly smoothed and nowhere zero."""
    place = np.clip((_HISTOGRAM - low) / (high - low), 0, 1) * (count - 1)
    below = np.minimum(place.astype(np.intp), count - 2)
    upper = mass * (place - below)
    coarse = np.bincount(below, mass - upper, count) + np.bincount(below + 1, upper, count)
    distance = np.subtract.outer(np.arange(count), np.arange(count)) / (count / 30)
    smooth = np.exp(-(distance**2) / 2) @ coarse
    weights = smooth / smooth.sum() + _FLOOR / count
    return weights / weights.sum()


def _values_at(basis: Basis, nodes: Floats) -> Floats:
    no_error = Operators(
        nodes, np.zeros((1, len(nodes))), np.zeros(1, np.intp), np.zeros((1, 1)), np.ones((1, 1))
    )
    return _kernels.operators.basis_images(basis, no_error)[0]
