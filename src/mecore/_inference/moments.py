"""Weighted means and covariances of columns."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from mecore import _kernels
from mecore._inference.blocks import Workers, block_size, blocks_of
from mecore._types import Column, Floats


def constant_column(n_rows: int) -> Column:
    """A column of ones that takes no memory."""
    return np.ndarray((n_rows,), buffer=np.ones(1), strides=(0,))


def mean_and_covariance(
    columns: Sequence[Column], weights: Column | None, workers: Workers
) -> tuple[Floats, Floats]:
    """The divisor is the sum of the weights. A constant column's variance is exactly zero."""
    n_rows = len(columns[0])
    with_ones = (constant_column(n_rows), *columns)
    # Measuring from the first row keeps the digits of a column with a huge mean.
    shift = np.array([0.0, *(column[0] for column in columns)])
    sums = workers.sum(
        lambda block: _kernels.columns.cross_products(with_ones, shift, weights, *block),
        blocks_of(n_rows, block_size(len(columns))),
    )
    products = sums / sums[0, 0]
    excess = products[0, 1:]
    return shift[1:] + excess, products[1:, 1:] - excess[:, None] * excess


# A sum over some rows, from their columns of readings and their weights.
OfReadings: TypeAlias = Callable[[Sequence[Column], Column | None], Floats]


def sum_over_readings(
    columns: Sequence[Column], weights: Column | None, workers: Workers, function: OfReadings
) -> Floats:
    return workers.sum(
        lambda block: function(
            [c[block.rows] for c in columns], None if weights is None else weights[block.rows]
        ),
        blocks_of(len(columns[0]), block_size(1)),
    )
