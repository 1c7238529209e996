"""Refit linear calibration for many resamples at once, from weighted cross-products.

The calibrated values are linear in a row's columns, so one matrix product does the work of all
resamples. It covers the common designs; the others are refitted one by one.
"""

from collections.abc import Callable

import numpy as np

from mecore._measurement.specs import stated_size
from mecore._methods.substitution import validated
from mecore._methods.substitution.fitting import exact_columns
from mecore._study import Study
from mecore._types import Floats
from mecore.families import Gaussian

_MOST_VALUES = 2**24


def linear_refits(
    study: Study, regresses: bool, keep_validated: bool
) -> Callable[[Floats, Floats | None], Floats] | None:
    """From counts of the main and external rows, a row per resample, to coefficients or NaN."""
    variable, units, exact = study.error_prone[0], study.units, exact_columns(study)
    main, spec = variable.main, variable.spec
    simple = isinstance(study.family, Gaussian) and study.offset is None and units.weights is None
    intercept = bool(exact) and study.terms.names[0] == "Intercept"
    if not (simple and intercept and len(study.error_prone) == 1 and study.plain_columns):
        return None
    if main.selection is not None or (main.counts is not None and np.ptp(main.counts)):
        return None
    if units.n_rows * (len(exact) + 3) ** 2 > _MOST_VALUES:
        return None
    # Columns: the constant, the other exact ones, the reading, the true value, the outcome.
    k, n_rows, column = len(exact), units.n_rows, study.plain_columns[0]
    table = np.array([*exact, main.mean, np.zeros(n_rows), study.outcome.values], np.float64).T
    centre, scale = table.mean(axis=0), table.std(axis=0)
    centre[0], centre[k + 1], scale[k + 1] = 0, centre[k], scale[k]
    scale[scale == 0] = 1

    def products(rows: Floats) -> Floats:
        standard = (rows - centre) / scale
        return (standard[:, :, None] * standard[:, None]).reshape(len(rows), -1)

    def summed(counts: Floats, values: Floats) -> Floats:
        return (counts @ values).reshape(len(counts), k + 3, k + 3)

    if regresses:
        pooled = validated.pool(study)
        known, kept = pooled.validated, pooled.validated[:n_rows] & keep_validated
        table[:, k + 1] = pooled.truths[:n_rows, 0]
        ones = np.ones(known.sum())
        of_known = products(
            np.column_stack([ones, pooled.predictors[known], pooled.truths[known], ones])
        )
    else:
        stated = stated_size(spec)
        if main.truth is not None or variable.external or main.mean_terms or main.variance_terms:
            return None
        if stated is not None and (
            stated[0] == "reliability" or not isinstance(main.stated, float)
        ):
            return None
        kept, n_readings = np.zeros(n_rows, bool), 1 if main.counts is None else main.counts[0]
    of_rows = products(table)
    of_kept = of_rows[kept]

    def error_variance(counts: Floats) -> Floats | float:
        if main.within is not None and stated is None:
            return counts @ main.within / (counts.sum(axis=1) * (n_readings - 1) * n_readings)
        return np.asarray(main.stated) ** (2 if spec.sd is not None else 1) / n_readings

    def calibration(counts: Floats, external: Floats | None, total: Floats) -> Floats:
        """Coefficients of the columns up to the reading."""
        if regresses:
            both = counts if len(known) == n_rows else np.hstack([counts, np.asarray(external)])
            moments = summed(both[:, known], of_known)
            return _solve(moments[:, : k + 1, : k + 1], moments[:, : k + 1, k + 1])
        mean = _solve(total[:, :k, :k], total[:, :k, k])
        residual = (total[:, k, k] - (mean * total[:, :k, k]).sum(axis=1)) / (total[:, 0, 0] - 1)
        gain = 1 - error_variance(counts) / scale[k] ** 2 / residual
        gain = np.where(gain > 1e-9, gain, np.nan)[:, None]
        return np.hstack([(1 - gain) * mean, gain])

    @np.errstate(all="ignore")
    def refits(counts: Floats, external: Floats | None) -> Floats:
        total, in_kept = summed(counts, of_rows), summed(counts[:, kept], of_kept)
        with_truth = np.eye(k + 3)[:, [*range(k), k + 1, k + 2]]
        calibrated = np.tile(with_truth, (len(counts), 1, 1))
        calibrated[:, : k + 2, k] = np.pad(calibration(counts, external, total), [(0, 0), (0, 1)])
        moments = (
            calibrated.mT @ (total - in_kept) @ calibrated + with_truth.T @ in_kept @ with_truth
        )
        coef = _solve(moments[:, :-1, :-1], moments[:, :-1, -1]) * scale[-1] / scale[: k + 1]
        coef[:, 0] += centre[-1] - coef @ centre[: k + 1]
        return np.insert(coef[:, :k], column, coef[:, k], axis=1)

    return refits


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """NaN where a resample has made the symmetric matrix singular."""
    usable = np.isfinite(matrices.sum(axis=(1, 2)))
    values, axes = np.linalg.eigh(np.where(usable[:, None, None], matrices, 0))
    values = np.where(values[:, :1] > 1e-12 * values[:, -1:], values, np.nan)
    return (axes @ ((vectors[:, None] @ axes)[:, 0] / values)[..., None])[..., 0]
