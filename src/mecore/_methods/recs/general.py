"""RECS for any family, any terms and up to five error-prone covariates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mecore._exceptions import Inapplicable, warn
from mecore._inference.blocks import Workers
from mecore._measurement.report import describe
from mecore._methods.base import Estimate
from mecore._methods.correction import Correction, Part, Start, finish_correction, start_by_inverse
from mecore._methods.outcome.terms import term_with_a_jump
from mecore._methods.recs.clouds import STEPS
from mecore._methods.recs.forms import Joint, Sequential, has_linear_predictor
from mecore._methods.recs.grids import Scaling
from mecore._methods.recs.operators import Group, make_group, sample_scaling
from mecore._methods.recs.penalty import best_alpha, explaining_failure
from mecore._methods.recs.sizes import MOST_VARIABLES, Options, Sizes, resolve_sizes
from mecore._study import Study
from mecore._types import Column, Floats

_NOTABLE_SKEWNESS = 0.25


def fit_general(study: Study, options: Options, workers: Workers) -> Estimate:
    _check_count(study)
    start = start_by_inverse(study, workers)
    parts = start.parts(start.fitted.error)
    sizes, alpha, corrections = pose(start, parts, options, workers)
    with explaining_failure(study, start.design, start.theta, alpha):
        fit = finish_correction(start, parts, corrections, workers, costly=True)
    return Estimate(
        "recs",
        *fit,
        options={**sizes._asdict(), "alpha": alpha},
        errors=describe(study, start.fitted, start.reliabilities),
        naive=start.naive,
    )


def pose(
    start: Start, parts: list[Part], options: Options, workers: Workers
) -> tuple[Sizes, float, list[Correction]]:
    """Choose the basis, the form and the penalty."""
    _check_count(study := start.study)
    for j, variable in enumerate(study.error_prone):
        if start.domain.limits[j] is not None and (term := term_with_a_jump(study, j)):
            warn(
                f"The term {term!r} jumps as {variable.name!r} changes. No correction can follow a "
                "jump exactly, so expect bias and a wide interval. A smooth term is corrected well."
            )
    error, size, count = start.fitted.error, start.study.units.size, len(start.readings)
    # Polynomials are global, so they would be drawn off by the bend at the edge of a domain.
    limited = not start.domain.is_everything
    splines = options.wants_splines(size) or (limited and options.basis == "auto")
    spline_alpha = options.spline_penalty(size, count)
    in_sequence = (
        count > 1 and error.independent and (count in STEPS or has_linear_predictor(parts[0]))
    )

    def sequential() -> tuple[Sizes, float, list[Correction]]:
        sizes = resolve_sizes(options, "spline", 1)
        groups = zip(
            *(make_groups(start, parts, [j], sizes, workers) for j in range(count)), strict=True
        )
        pairs = zip(parts, groups, strict=True)
        return sizes, spline_alpha, [Sequential(*pair, spline_alpha, workers) for pair in pairs]

    def joint(basis: str) -> tuple[Sizes, list[Joint]]:
        sizes = resolve_sizes(options, basis, count)
        pairs = zip(
            parts, make_groups(start, parts, list(range(count)), sizes, workers), strict=True
        )
        return sizes, [Joint(*pair, spline_alpha, workers) for pair in pairs]

    if in_sequence and splines:
        return sequential()
    if splines and count <= 2:
        sizes, forms = joint("spline")
        if count == 1 or all(form.group.layout is not None for form in forms):
            return sizes, spline_alpha, list(forms)
    if options.basis == "spline":
        raise ValueError(
            f"The spline basis cannot serve the errors in {list(error.names)}. It needs "
            "independent errors (with linear terms, past three variables), or two variables whose "
            "error variances differ between rows through one number at most. Use basis='auto'."
        )
    sizes, forms = joint("hermite")
    if in_sequence and options.basis == "auto" and forms[0].visits_every_node:
        return sequential()
    if limited:
        warn(
            "The polynomial basis follows terms that are not polynomials poorly, and may leave "
            "most of the bias. Use the spline basis if the errors allow it."
        )
    elif splines:
        _warn_if_skewed(start)
    alpha = options.alpha or best_alpha(
        start.over_rows(forms[0], partial(Joint.gcv_criterion, theta=start.theta))
    )
    return sizes, alpha, [replace(form, alpha=alpha) for form in forms]


def make_groups(
    start: Start, parts: list[Part], variables: list[int], sizes: Sizes, workers: Workers
) -> list[Group]:
    """For each part, these variables' group. All have the same grid."""
    units, spread = start.study.units, start.spread
    scaling = sample_scaling(spread.mean, spread.covariance.diagonal(), units.size)
    scaling = Scaling(scaling.centre[variables], scaling.scale[variables])
    errors = [part.error if len(variables) > 1 else part.error.only(variables[0]) for part in parts]
    total = partial(start.over_readings, variables, workers)
    first = make_group(errors[0], total, scaling, start.error_sd[variables], sizes)
    return [first, *map(first.with_error, errors[1:])]


def _warn_if_skewed(start: Start) -> None:
    spread, count = start.spread, len(start.readings)

    def cubes(columns: Sequence[Column], weights: Column | None) -> Floats:
        pairs = zip(columns, spread.mean, strict=True)
        return np.array(
            [((x - mean) ** 3 * (1 if weights is None else weights)).sum() for x, mean in pairs]
        )

    thirds = start.over_readings(range(count), Workers(), cubes) / start.study.units.size
    for j, (name, third) in enumerate(zip(start.fitted.error.names, thirds, strict=True)):
        if abs(skewness := third / spread.covariance[j, j] ** 1.5) > _NOTABLE_SKEWNESS:
            warn(
                f"These errors need the polynomial basis, and {name!r} has skewness "
                f"{skewness:.2f}. Expect a bias of a few percent that does not shrink with the "
                "sample. A transform of the measurements that removes the skewness avoids it."
            )


def _check_count(study: Study) -> None:
    if len(study.error_prone) > MOST_VARIABLES:
        raise Inapplicable(
            f"RECS corrects at most {MOST_VARIABLES} error-prone covariates, and errors has "
            f"{len(study.error_prone)}. The methods 'calibration', 'reconstruction' and 'simex' "
            "take any number, and so does 'corrected_score' in linear, Poisson and gamma models."
        )
