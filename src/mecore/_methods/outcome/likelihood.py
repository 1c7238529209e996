"""The maximum-likelihood fit of a design, and the way back from any root to the user's units."""

from contextlib import suppress
from math import isfinite

import numpy as np

from mecore._exceptions import ConvergenceError, warn
from mecore._inference.blocks import Workers
from mecore._inference.equation import Equation
from mecore._inference.sandwich import Root
from mecore._inference.solver import NoMaximum, maximise
from mecore._kernels import arguments
from mecore._methods.base import Solution
from mecore._methods.outcome import dispersion
from mecore._methods.outcome.design import Design
from mecore._methods.outcome.equations import PlainEquation
from mecore._study import Study
from mecore._types import Floats

_FIRST_DISPERSION = 0.5
_REWEIGHTINGS = 30


def maximum_likelihood(
    design: Design, study: Study, workers: Workers, near: Floats | None = None
) -> tuple[Floats, Design]:
    """The standardised coefficients, and the design with its fitted dispersion."""
    start = design.start if near is None else near
    if design.rows.family == arguments.INVERSE_GAUSSIAN:
        # Its likelihood is concave only near the fit, where the gamma's lands.
        start = _climb(design.with_rows(family=arguments.GAMMA), start, study, workers)
        with suppress(ConvergenceError):
            return _climb(design, start, study, workers), design
        start = _by_reweighting(design, start, study, workers)
    if not dispersion.is_estimated(study):
        return _climb(design, start, study, workers), design
    theta, fitted = dispersion.profile(
        study,
        lambda value: PlainEquation(design.with_rows(dispersion=value)),
        lambda value, near: _climb(design.with_rows(dispersion=value), near, study, workers),
        start,
        design.rows.dispersion or _FIRST_DISPERSION,
        workers,
    )
    return theta, design.with_rows(dispersion=fitted)


def _by_reweighting(design: Design, theta: Floats, study: Study, workers: Workers) -> Floats:
    """Approach the inverse Gaussian's root. Its score is the gamma's, weighted by 1 / mean."""
    rows = design.rows
    columns = (np.array(rows.columns, np.float64).T - rows.centre) / rows.scale
    for _ in range(_REWEIGHTINGS):
        eta = columns @ theta + (0 if rows.offset is None else rows.offset)
        gamma = design.with_share(np.exp(eta.min() - eta)).with_rows(family=arguments.GAMMA)
        theta = (theta + _climb(gamma, theta, study, workers)) / 2
    return theta


def _climb(design: Design, start: Floats, study: Study, workers: Workers) -> Floats:
    return climb(PlainEquation(design), design, start, study, workers)


def climb(
    equation: Equation, design: Design, start: Floats, study: Study, workers: Workers
) -> Floats:
    try:
        return maximise(equation, start, design.metric, workers)
    except NoMaximum as failure:
        size = np.abs(failure.direction)
        names = [name for name, s in zip(design.names, size, strict=True) if s >= size.max() / 4]
        raise ConvergenceError(
            f"Even the uncorrected model has no finite fit: the coefficients of {names} grow "
            f"without limit. The usual cause is separation: covariates predict "
            f"{study.outcome.name!r} perfectly in some rows, as in a level with no events. Merge "
            "rare levels, or leave out those terms or rows."
        ) from None


def in_user_units(design: Design, study: Study, root: Root) -> Solution:
    covariance = design.to_user @ root.covariance @ design.to_user.T
    if not isfinite(covariance.sum() + root.squares):
        raise ConvergenceError(
            "The standard errors or the dispersion overflow. Look for extreme values, and for an "
            "error law whose tails are too heavy for the slope."
        )
    scale = _dispersion(design, study, root.squares)
    rows = root.rows and root.rows.mapped(design.to_user)
    return Solution(design.params(root.theta), (covariance + covariance.T) / 2, scale, rows)


def with_dispersion_last(design: Design, root: Root, dispersion: float | None) -> Solution:
    """As `in_user_units`. If ``dispersion`` is None, its log is the last parameter of the root."""
    width = len(design.names)
    covariance = design.to_user @ root.covariance[:width, :width] @ design.to_user.T
    if not isfinite(covariance.sum()):
        raise ConvergenceError("The standard errors overflow. Look for extreme values.")
    scale = float(np.exp(root.theta[-1])) if dispersion is None else dispersion
    rows = root.rows and root.rows.mapped(design.to_user @ np.eye(width, len(root.theta)))
    return Solution(design.params(root.theta[:width]), (covariance + covariance.T) / 2, scale, rows)


def _dispersion(design: Design, study: Study, squares: float) -> float:
    if design.rows.family == arguments.NEGATIVE_BINOMIAL:
        return design.rows.dispersion
    if not study.family._pearson:
        return 1.0
    value = squares / (study.units.size - len(design.names))
    # A Gaussian metric is in units of the outcome's variance, so this is a share of that variance.
    if value * design.metric[0, 0] < -1e-9:
        warn(
            f"The corrected dispersion of {study.outcome.name!r} is negative ({value:.3g}) and is "
            "reported as zero. The error variance may be too large for these data, and the slope "
            "over-corrected."
        )
    return max(value, 0.0)
