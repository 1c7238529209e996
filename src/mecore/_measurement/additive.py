"""The additive error model at given values of its parameters."""

from dataclasses import dataclass

import numpy as np

from mecore._measurement.laws import Law
from mecore._study import Sample, Terms
from mecore._types import Column, Floats, Indices


@dataclass(frozen=True)
class AdditiveModel:
    """A reading is ``mean_terms @ mean_coef`` plus noise of variance ``variance_terms @
    variance_coef``, for the rows of one sample.

    Without mean terms the mean is the true value. Without variance terms the variance is
    ``row_factor * variance_coef[0]``.
    """

    sample: Sample
    mean_coef: Floats | None
    variance_coef: Floats
    row_factor: float | Column
    law: Law

    @property
    def slope(self) -> float:
        """How much the mean reading moves per unit of the true value."""
        if self.mean_coef is None or self.sample.mean_terms is None:
            return 1.0
        return self.mean_coef[self.sample.mean_terms.on_truth].item()

    def unbiased_mean(self) -> Column:
        """Each row's mean reading, moved to the scale of the true value."""
        terms, readings = self.sample.mean_terms, self.sample.mean
        if self.mean_coef is None or terms is None:
            return readings
        rows = np.arange(len(readings) if terms.on_row.any() else 1)
        return (readings - terms.at(rows, np.zeros(len(rows))) @ self.mean_coef) / self.slope

    @property
    def varies_with_truth(self) -> bool:
        terms = self.sample.variance_terms
        return terms is not None and bool(terms.on_truth.any())

    @property
    def separable(self) -> bool:
        """Whether the variance is `row_variance` plus `truth_variance`."""
        terms = self.sample.variance_terms
        return terms is None or not (terms.on_truth & terms.on_row).any()

    def patterns(self) -> list[Column]:
        """Columns such that rows that agree in all of them have the same error law."""
        terms = self.sample.variance_terms
        columns = [self.sample.counts, self.row_factor, *(terms.patterns if terms else ())]
        return [column for column in columns if isinstance(column, np.ndarray)]

    def row_variance(self, rows: Indices | slice) -> Floats:
        """The part of one reading's variance that is free of the true value."""
        terms = self.sample.variance_terms
        truth = self.sample.mean[rows]
        if terms is None:
            if isinstance(self.row_factor, np.ndarray):
                return np.multiply(self.row_factor[rows], self.variance_coef[0], dtype=np.float64)
            return np.full(len(truth), self.row_factor * self.variance_coef[0])
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self.sample.mean)))
        free = ~terms.on_truth
        return terms.at(rows, truth.astype(np.float64))[:, free] @ self.variance_coef[free]

    def truth_variance(self, nodes: Floats) -> Floats:
        """The rest of a separable variance, at sorted true values."""
        terms = self.sample.variance_terms
        if terms is None or not self.varies_with_truth:
            return np.zeros(len(nodes))
        coef = np.where(terms.on_truth, self.variance_coef, 0)
        return _on_nodes(terms, coef, np.zeros(1, np.intp), nodes)[0]

    def variance_on_nodes(self, rows: Indices, nodes: Floats) -> Floats:
        """One reading's variance for every row and sorted true value. It may be negative."""
        terms = self.sample.variance_terms
        if terms is None or self.separable:
            return self.row_variance(rows)[:, None] + self.truth_variance(nodes)
        return _on_nodes(terms, self.variance_coef, rows, nodes)

    def variance_at(self, rows: Indices, truth: Floats) -> Floats:
        """One reading's variance in each row, at that row's true value. NaN if undefined."""
        terms = self.sample.variance_terms
        if terms is None:
            return self.row_variance(rows)
        return _combine(terms.at(rows, truth), self.variance_coef)


def _combine(terms: Floats, coef: Floats) -> Floats:
    values = np.einsum("ij,j->i", terms, coef)
    return np.where(np.isfinite(values), values, np.nan)


def _on_nodes(terms: Terms, coef: Floats, rows: Indices, nodes: Floats) -> Floats:
    """Where a term is undefined, as log(x) is below zero, the nearest defined node stands in."""
    matrix = terms.at(np.repeat(rows, len(nodes)), np.tile(nodes, len(rows)))
    values = _combine(matrix, coef).reshape(len(rows), len(nodes))
    if not np.isnan(values).any():
        return values
    for _ in ("rightwards", "leftwards"):
        source = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(nodes))), axis=1)
        values = np.take_along_axis(values, source, axis=1)[:, ::-1]
    if np.isnan(values).any():
        raise ValueError(
            f"The variance terms {list(terms.names)} of {terms.truth_name!r} are undefined over "
            "the whole range of its measurements."
        )
    return values
