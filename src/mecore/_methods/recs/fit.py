"""A RECS fit from start to finish: error model, naive start, root, sandwich."""

from dataclasses import replace
from math import sqrt

import numpy as np

from mecore._exceptions import ConvergenceError
from mecore._inference.blocks import Workers
from mecore._inference.moments import mean_and_covariance
from mecore._inference.sandwich import sandwich, score_gradient
from mecore._inference.solver import RootLost, follow_root
from mecore._measurement.additive import AdditiveModel
from mecore._measurement.fitting import fit_error
from mecore._measurement.reliability import assess
from mecore._measurement.report import describe
from mecore._methods.base import Estimate
from mecore._methods.design import Design, standardise
from mecore._methods.glm import in_user_units, maximum_likelihood
from mecore._methods.naive import fit_naive
from mecore._methods.recs.equation import Problem, true_values
from mecore._methods.recs.gcv import choose_alpha
from mecore._methods.recs.grids import Sizes, hermite_grid, spline_grid
from mecore._methods.recs.layouts import choose_layout
from mecore._study import ErrorProne, Sample, Study
from mecore._types import Floats

# The spline's relative bias is 1.5 to 5 times the penalty, so 5 / n keeps it under the SE.
_SPLINE_PENALTY = 5.0
_NEARLY_NAIVE = 1e3


def fit_recs(study: Study, sizes: Sizes, alpha: float | None, workers: Workers) -> Estimate:
    variable, units = _the_variable(study), study.units
    naive_design = standardise(study, workers, variable.column)
    fitted = fit_error(variable, units)
    model = fitted.model
    design = _corrected_design(naive_design, study, variable, model, workers)
    reliability = assess(variable, model, units, design.rows.columns[-1], design.spread)

    start, naive = fit_naive(naive_design, study, workers)
    if design is not naive_design:
        start = maximum_likelihood(design, study, workers)

    problem = _pose(design, model, sizes, 1 - reliability.overall, units.size, workers)
    if alpha is None:
        spline = sizes.basis == "spline"
        alpha = _SPLINE_PENALTY / units.size if spline else choose_alpha(problem, start)
    theta = _solve(problem, design, start, alpha)

    first_stage = None
    if fitted.stage is not None:
        gradient = score_gradient(
            lambda nearby: _with_model(problem, fitted.model_at(nearby), units.size).equation(
                alpha
            ),
            theta,
            fitted.stage,
            workers,
        )
        first_stage = fitted.stage, gradient
    root = sandwich(problem.equation(alpha), theta, units, workers, first_stage)
    return Estimate(
        "recs",
        *in_user_units(design, study, root),
        options={**sizes._asdict(), "alpha": alpha},
        errors=(describe(variable, fitted, reliability),),
        naive=naive,
    )


def _the_variable(study: Study) -> ErrorProne:
    names = [variable.name for variable in study.error_prone]
    if not names:
        raise ValueError(
            "errors is empty, so there is nothing to correct. Say how a covariate was measured, "
            "or use method='naive'."
        )
    if len(names) > 1:
        raise ValueError(f"RECS corrects one error-prone covariate, but errors has {names}.")
    variable = study.error_prone[0]
    if variable.column is None:
        raise ValueError(
            f"RECS needs {variable.name!r} to enter the model once and linearly, but it is in the "
            f"terms {list(variable.terms)}. If its error is additive after a transform, transform "
            "the measured columns and name the result."
        )
    return variable


def _corrected_design(
    design: Design, study: Study, variable: ErrorProne, model: AdditiveModel, workers: Workers
) -> Design:
    """The naive design with any bias taken out of the readings, and with the validated values."""
    if model.mean_coef is not None:
        design = standardise(study, workers, variable.column, model.unbiased_mean())
    if variable.main.truth is not None:
        rows = design.rows._replace(truth=variable.main.truth, share=_share(variable.main))
        design = replace(design, rows=rows)
    return design


def _share(sample: Sample) -> Floats:
    assert sample.truth is not None
    share = np.zeros(len(sample.truth))
    selection = 1.0 if sample.selection is None else sample.selection
    return np.divide(1, selection, out=share, where=~np.isnan(sample.truth), dtype=np.float64)


def _pose(
    design: Design,
    model: AdditiveModel,
    sizes: Sizes,
    noise_share: float,
    size: float,
    workers: Workers,
) -> Problem:
    rows, (mean, variance, _) = design.rows, design.spread
    sd = _sample_sd(variance, size)
    if sizes.basis == "spline":
        grid = spline_grid(sizes, rows, mean, sd, sd * sqrt(noise_share), workers)
    else:
        grid = hermite_grid(sizes)
    grid = grid.placed(rows, mean, sd)
    layout = choose_layout(model, true_values(rows, grid.nodes), sd)
    return Problem(rows, model, grid, layout, workers)


def _with_model(problem: Problem, model: AdditiveModel, size: float) -> Problem:
    """The problem under slightly different error parameters, with the same meaning of theta."""
    if model.mean_coef is None or np.array_equal(model.mean_coef, problem.model.mean_coef):  # type: ignore[arg-type]
        return replace(problem, model=model)
    readings = model.unbiased_mean()
    rows = problem.rows._replace(columns=(*problem.rows.columns[:-1], readings))
    mean, variance = mean_and_covariance([readings], rows.weights, problem.workers)
    grid = problem.grid.placed(rows, mean.item(), _sample_sd(variance.item(), size))
    return replace(problem, rows=rows, model=model, grid=grid)


def _sample_sd(variance: float, size: float) -> float:
    return sqrt(variance * size / (size - 1))


def _solve(problem: Problem, design: Design, start: Floats, alpha: float) -> Floats:
    def alpha_at(progress: float) -> float:
        return alpha * max(_NEARLY_NAIVE / alpha, 1) ** (1 - progress)

    try:
        return follow_root(
            lambda progress: problem.equation(alpha_at(progress)),
            start,
            design.metric,
            problem.workers,
        )
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            f"The correction's ridge system is singular at alpha = {alpha:.3g}. Use a larger "
            "alpha or a smaller n_basis."
        ) from None
    except RootLost as lost:
        first, last = np.array([start[-1], lost.theta[-1]]) / design.rows.scale[-1]
        raise ConvergenceError(
            f"The corrected score has no root that continues the uncorrected fit. The slope of "
            f"{design.names[-1]!r} went from {first:.4g} to {last:.4g} as the penalty alpha fell "
            f"to {alpha_at(lost.progress):.3g}, and there the root vanished, short of alpha = "
            f"{alpha:.3g}. This happens when the error is large for the size of the sample, or "
            "with an extreme measurement. Check the error's size and look for outliers; try "
            "fewer covariates, the other basis, or a larger alpha, which corrects only in part."
        ) from None
