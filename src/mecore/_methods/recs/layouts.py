"""Which rows can share an expectation operator.

Rows with the same error law share one exactly. Rows whose laws differ through one number are
interpolated between operators on a grid of that number. Any others each get their own.
"""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mecore._measurement.additive import AdditiveModel
from mecore._types import Floats, Indices

_MOST_SHARED = 2048
_MOST_INTERPOLATED = 512
_ALWAYS_SHARED = 64
_ROWS_PER_INTERPOLATED = 40
_STENCIL = 8
# The grid is even in log(error SD + SD of the readings / 4), with at most this step.
_STEP = 0.04


class Assignment(NamedTuple):
    """For each operator, one reading's variance at the nodes and the number of readings.

    ``position`` and ``run`` are as in the kernels' ``Correction``.
    """

    variance: Floats
    counts: Floats
    position: Floats | None
    run: int = 1


@dataclass(frozen=True)
class Shared:
    examples: Indices  # a row for each operator
    position: Floats | None

    def assign(self, model: AdditiveModel, nodes: Floats) -> Assignment:
        variance = model.variance_on_nodes(self.examples, nodes)
        return Assignment(variance, _counts(model, self.examples), self.position)


@dataclass(frozen=True)
class Interpolated:
    """A run of operators for each number of readings."""

    counts: Floats
    which_count: Indices | None
    run: int
    softening: float

    def assign(self, model: AdditiveModel, nodes: Floats) -> Assignment:
        by_truth = model.truth_variance(nodes)
        position, shift = _soft_log_sd(model, by_truth, self.softening)
        low = position.min()
        step = max((position.max() - low) / (self.run - 1), 1e-9)
        position -= low
        position /= step
        np.minimum(position, self.run - 1, out=position)
        if self.which_count is not None:
            position += self.run * self.which_count
        by_row = (np.exp(low + step * np.arange(self.run)) - self.softening) ** 2 - shift
        variance = np.tile(by_row[:, None] + by_truth, (len(self.counts), 1))
        return Assignment(variance, np.repeat(self.counts, self.run), position, self.run)


# None stands for an operator per row.
Layout: TypeAlias = Shared | Interpolated | None


def own_operators(rows: slice) -> Shared:
    """An operator for each of these rows, with positions counted from the first."""
    examples = np.arange(rows.start, rows.stop)
    return Shared(examples, np.arange(len(examples), dtype=np.float64))


def choose_layout(model: AdditiveModel, nodes: Floats, sd: float) -> Layout:
    """``nodes`` and the readings' ``sd`` are on the scale of the true value."""
    shared = _shared(model)
    if shared is not None and len(shared.examples) <= _ALWAYS_SHARED:
        return shared
    interpolated = _interpolated(model, nodes, abs(model.slope) * sd / 4)
    if interpolated is None:
        return shared
    count = interpolated.run * len(interpolated.counts)
    if shared is not None and (
        len(shared.examples) <= count or len(model.sample.mean) < _ROWS_PER_INTERPOLATED * count
    ):
        return shared
    return interpolated


def _shared(model: AdditiveModel) -> Shared | None:
    code, count = None, 1
    for column in model.patterns():
        found = _distinct(column)
        if found is not None and code is not None:
            found = _distinct(code * len(found[0]) + found[1])
        if found is None:
            return None
        code, count = found[1], len(found[0])
    examples = np.zeros(count, np.intp)
    if code is None or count == 1:
        return Shared(examples, None)
    examples[code] = np.arange(len(code))
    return Shared(examples, code.astype(np.float64))


def _interpolated(model: AdditiveModel, nodes: Floats, softening: float) -> Interpolated | None:
    if not model.separable:
        return None
    counts, which_count = np.ones(1), None
    if model.sample.counts is not None:
        counts, which_count = np.unique(np.maximum(model.sample.counts, 1), return_inverse=True)
    scalar, _ = _soft_log_sd(model, model.truth_variance(nodes), softening)
    run = max(ceil(np.ptp(scalar) / _STEP) + 1, _STENCIL)
    if run * len(counts) > _MOST_INTERPOLATED:
        return None
    return Interpolated(counts, which_count, run, softening)


def _soft_log_sd(model: AdditiveModel, by_truth: Floats, softening: float) -> tuple[Floats, float]:
    """log(sqrt(a row's part of the variance + shift) + softening), and the shift."""
    values = model.row_variance(slice(None))
    shift = max(by_truth.min(), -values.min()) if model.varies_with_truth else 0.0
    values += shift
    np.sqrt(np.maximum(values, 0, out=values), out=values)
    values += softening
    return np.log(values, out=values), shift


def _distinct(column: NDArray[Any]) -> tuple[NDArray[Any], Indices] | None:
    """As ``np.unique`` with the inverse, without sorting a long column; None if there are many."""
    values = np.unique(column[:: max(len(column) // (4 * _MOST_SHARED), 1)])
    while len(values) <= _MOST_SHARED:
        code = np.searchsorted(values[:-1], column)
        missed = column[values[code] != column]
        if not len(missed):
            return values, code
        values = np.union1d(values, missed)
    return None


def _counts(model: AdditiveModel, rows: Indices) -> Floats:
    counts = model.sample.counts
    # A validated row without readings takes no correction, so any operator will do.
    return np.ones(len(rows)) if counts is None else np.maximum(counts[rows], 1)
