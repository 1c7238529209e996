"""How much of a measurement's variance is signal, and the refusal when none is."""

from typing import NamedTuple

import numpy as np

from mecore._exceptions import warn
from mecore._measurement.additive import AdditiveModel
from mecore._measurement.specs import estimates_variance
from mecore._study import ErrorProne, Units
from mecore._types import Column, Floats

_LOW_RELIABILITY = 0.2
_ROUNDING = 1e-9
_TOLERATED_SHARE = 0.05


class Reliability(NamedTuple):
    """Of a row's mean reading, on average."""

    overall: float
    given_covariates: float


def assess(
    variable: ErrorProne,
    model: AdditiveModel,
    units: Units,
    readings: Column,
    spread: tuple[float, float, float],
) -> Reliability:
    """``spread`` is the mean of the unbiased ``readings``, their variance, and their variance
    given the exact covariates, with the sum of the weights as divisor.
    """
    mean, total, residual = spread
    unbiased_total = total * units.size / (units.size - 1)
    if model.varies_with_truth:
        variance = _variance_at_likely_truth(model, units, readings, mean, total)
    else:
        variance = model.row_variance(slice(None if model.patterns() else 1))
    _check_sign(variable, model, variance)
    noise = _noise(model, units, variance)
    reliability = Reliability(1 - noise / unbiased_total, 1 - noise / residual)

    truth = variable.main.truth
    if truth is not None and not np.isnan(truth).any():
        return reliability
    if reliability.given_covariates <= _ROUNDING:
        squared_slope = model.slope**2
        raise ValueError(
            f"The error variance of {variable.name!r}, {noise * squared_slope:.4g}, is at or above "
            "the variance of its measurement given the exact covariates, "
            f"{residual * squared_slope:.4g}. That leaves no variance for the true value, so "
            "there is nothing to correct towards. Check the units, and that an SD was not given "
            "as a variance or the other way round."
        )
    if reliability.given_covariates < _LOW_RELIABILITY:
        warn(
            f"Given the exact covariates, the reliability of {variable.name!r} is only "
            f"{reliability.given_covariates:.2g}. The correction is large and may be unstable."
        )
    return reliability


def _noise(model: AdditiveModel, units: Units, variance: Floats) -> float:
    """The average error variance of a row's mean reading, on the true value's scale."""
    variance = np.fmax(variance, 0)
    if model.sample.counts is not None:
        variance /= np.maximum(model.sample.counts, 1)
    average = variance[0] if len(variance) == 1 else np.average(variance, weights=units.weights)
    return float(average) / model.slope**2


def _variance_at_likely_truth(
    model: AdditiveModel, units: Units, readings: Column, mean: float, total: float
) -> Floats:
    """Readings vary more than true values do, so shrink them until the variances add up."""
    rows, signal = np.arange(units.n_rows), 0.5
    for _ in range(4):
        variance = model.variance_at(rows, mean + np.sqrt(signal) * (readings - np.float64(mean)))
        signal = (signal + 3 * max(1 - _noise(model, units, variance) / total, 0)) / 4
    return variance


def _check_sign(variable: ErrorProne, model: AdditiveModel, variance: Floats) -> None:
    share = np.count_nonzero(~(variance >= 0)) / len(variance)
    if share <= (_TOLERATED_SHARE if model.varies_with_truth else 0):
        return
    problem = (
        f"The model for the error variance of {variable.name!r} is negative or undefined in "
        f"{100 * share:.3g}% of the rows."
    )
    if not estimates_variance(variable.spec) and (share > 0.5 or not model.varies_with_truth):
        raise ValueError(f"{problem} Check its coefficients.")
    warn(f"{problem} Negative values count as zero. Try other terms.")
