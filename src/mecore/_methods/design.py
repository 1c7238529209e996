"""Standardise a study's design for the kernels, and take results back to the user's units.

No column is copied: the kernels centre and scale as they read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from mecore._inference.blocks import Workers
from mecore._inference.moments import mean_and_covariance
from mecore._kernels import arguments
from mecore._study import Study
from mecore._types import Column, Floats

# A column with less than this share of its variance unexplained by the others is collinear.
_COLLINEAR = 1e-12


@dataclass(frozen=True)
class Design:
    """Everything but ``to_user``'s rows is in the order of ``rows.columns``."""

    rows: arguments.Rows
    names: tuple[str, ...]
    to_user: Floats  # the user's coefficients are to_user @ theta
    metric: Floats
    start: Floats
    # Of the last column: its mean, its variance, and its variance given the other columns.
    spread: tuple[float, float, float]


def standardise(
    study: Study, workers: Workers, last: int | None = None, substitute: Column | None = None
) -> Design:
    """Move column ``last`` to the end, with ``substitute`` in its place if one is given."""
    width = len(study.columns)
    order = sorted(range(width), key=lambda j: j == last)
    columns = [study.columns[j] for j in order]
    if substitute is not None:
        columns[-1] = substitute
    names = tuple(study.names[j] for j in order)
    outcome = study.outcome
    extras = [outcome.values, *(c for c in (study.offset, outcome.trials) if c is not None)]
    all_means, all_covariances = mean_and_covariance(columns + extras, study.units.weights, workers)
    mean, covariance = all_means[:width], all_covariances[:width, :width]

    ones = _combination_of_ones(mean, covariance)
    centre = mean * (ones == 0) if ones.any() else np.zeros(width)
    rest = mean - centre
    gram = covariance + rest[:, None] * rest
    scale = np.sqrt(gram.diagonal())
    if not scale.all():
        raise ValueError(f"The column {names[scale.argmin()]!r} is constant. Leave it out.")
    gram /= scale[:, None] * scale
    unexplained = _check_rank(gram, names)

    to_user = np.empty((width, width))
    to_user[order] = np.diag(1 / scale) - ones[:, None] * (centre / scale)
    level, unit = _level_and_unit(study, all_means[width:], all_covariances[width:, width:], ones)
    rows = arguments.Rows(
        study.family._kernel,
        tuple(columns),
        centre,
        scale,
        outcome.values,
        outcome.trials,
        study.units.weights,
        study.offset,
    )
    spread = (mean[-1], covariance[-1, -1], unexplained * scale[-1] ** 2)
    return Design(
        rows, names, to_user, np.ascontiguousarray(gram / unit**2), level * ones * scale, spread
    )


def _combination_of_ones(mean: Floats, covariance: Floats) -> Floats:
    """Coefficients that turn the columns into a column of ones; zeros if there are none.

    Only then may the other columns be centred. It is the intercept, or a full set of indicators.
    """
    ones = np.zeros(len(mean))
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    if not sd.all():
        constant = sd.argmin()
        ones[constant] = 1 / mean[constant] if mean[constant] else 0
        return ones
    values, vectors = np.linalg.eigh(covariance / (sd[:, None] * sd))
    null = np.where(np.abs(vectors[:, 0]) > 1e-8, vectors[:, 0], 0) / sd
    level = null @ mean
    if values[0] < _COLLINEAR and abs(level) > 1e-6 * (np.abs(null) @ np.abs(mean)):
        return null / level
    return ones


def _check_rank(gram: Floats, names: Sequence[str]) -> float:
    """Returns the share of the last column's variance that the others leave unexplained."""
    factor, failed = dpotrf(gram)
    unexplained = factor.diagonal() ** 2
    if failed:
        unexplained[failed - 1 :] = 0
    if unexplained.min() > _COLLINEAR:
        return unexplained[-1]
    j = int(np.argmax(unexplained <= _COLLINEAR))
    parts = np.linalg.solve(gram[:j, :j], gram[:j, j])
    others = [names[k] for k in np.flatnonzero(np.abs(parts) > 1e-5).tolist()]
    raise ValueError(
        f"The column {names[j]!r} is collinear with {others}, so their coefficients cannot be "
        "told apart. Leave one out."
    )


def _level_and_unit(
    study: Study, mean: Floats, covariance: Floats, ones: Floats
) -> tuple[float, float]:
    """A first guess at the linear predictor, and the size of a large change in it.

    The moments are those of the outcome, then of the offset and the trials if there are any.
    """
    offset = 0.0 if study.offset is None else mean[1]
    if study.family._kernel == arguments.GAUSSIAN:
        contrast = np.array([1.0, -1.0])[: len(mean)]
        level = mean[0] - offset
        square = contrast @ covariance @ contrast + (0 if ones.any() else level**2)
        # The floor is the rounding error of an outcome that is constant or nearly so.
        return level, max(np.sqrt(max(square, 0)), 1e-8 * abs(mean[0])) or 1.0
    if study.family._kernel == arguments.POISSON:
        spread = 0.0 if study.offset is None else covariance[1, 1]
        return np.log(mean[0]) - offset - min(spread / 2, 10), 1.0
    share = mean[0] / (1 if study.outcome.trials is None else mean[-1])
    return np.log(share / (1 - share)) - offset, 1.0
