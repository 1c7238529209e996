"""RECS for any family, any terms and up to five error-prone covariates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mecore._exceptions import ConvergenceError, Inapplicable, collecting_warnings, warn
from mecore._inference.blocks import Workers
from mecore._inference.sandwich import Root
from mecore._inference.solver import RootLost
from mecore._measurement.report import describe
from mecore._methods.base import Estimate
from mecore._methods.correction import Correction, Part, Start, solve_correction, start_by_inverse
from mecore._methods.exact import additive_obstacle
from mecore._methods.outcome.likelihood import in_user_units
from mecore._methods.outcome.terms import term_with_a_jump
from mecore._methods.recs.accuracy import is_accurate, relative_bias, warn_if_biased
from mecore._methods.recs.penalty import alpha_at, explaining_failure
from mecore._methods.recs.posing import Posed, pose
from mecore._methods.recs.rounding import warn_if_too_coarse
from mecore._methods.recs.sizes import MOST_VARIABLES, Options, refined
from mecore._methods.recs.tails import with_bent_tails
from mecore._methods.semiparametric import method as semiparametric
from mecore._study import Study
from mecore._types import Floats

_MOST_REFINEMENTS = 2
_BACKING_OFF = 2.0
_MILDEST = {"local": 2.0, "spline": 0.5}  # penalties that still make about half of the correction
# From a start and its corrections to their root and the kernels' dispersion.
Solver: TypeAlias = Callable[[Start, list[Correction]], tuple[Root, float]]


class CheckedRoot(NamedTuple):
    """A root, with the estimate of its bias in standard errors if its basis allows one."""

    posed: Posed
    root: Root
    dispersion: float
    bias: Floats | None

    @property
    def options(self) -> dict[str, object]:
        return {**self.posed.sizes._asdict(), "alpha": self.posed.alpha}


def fit_general(study: Study, options: Options, workers: Workers) -> Estimate:
    _check_count(study)
    start = with_bent_tails(start_by_inverse(study, workers), options)
    parts = start.parts(start.fitted.error)

    def solve(near: Start, corrections: list[Correction]) -> tuple[Root, float]:
        return solve_correction(near, parts, corrections, workers, costly=True)

    found = solve_and_refine(start, parts, options, solve, workers)
    return Estimate(
        "recs",
        *in_user_units(
            start.design.with_rows(dispersion=found.dispersion), study.weighted, found.root
        ),
        options=found.options,
        errors=describe(study, start.fitted, start.reliabilities),
        naive=start.naive,
        relative_bias=found.bias,
    )


def solve_and_refine(
    start: Start, parts: list[Part], options: Options, solve: Solver, workers: Workers
) -> CheckedRoot:
    """Solve RECS, and again with a finer basis while its estimated bias is not small."""
    _check_count(study := start.study)
    has_jump = _warn_of_jumps(start)
    if options.first_basis != "hermite":
        warn_if_too_coarse(start, workers)
    posing = partial(pose, start, parts, workers=workers)
    posed = posing(options)
    with explaining_failure(study, start.design, start.theta, posed.alpha):
        try:
            found = _checked(start, posed, solve)
        except RootLost as lost:
            if not options.is_open or (milder := _milder(posed, lost)) is None:
                raise
            return _with_a_milder_penalty(start, posing(milder), solve, lost)
    for _ in range(_MOST_REFINEMENTS if options.is_open and not has_jump else 0):
        if is_accurate(found.bias):
            break
        finer = posing(refined(found.posed.sizes, found.posed.alpha, found.posed.n_joint))
        try:
            with collecting_warnings():  # the first fit gave them
                found = _checked(replace(start, theta=found.root.theta), finer, solve)
        except (RootLost, ConvergenceError, np.linalg.LinAlgError):
            break
    # A larger penalty than usual asks for a partial correction.
    usual = options._replace(alpha=None).spline_penalty(study.units.size, len(start.readings))
    if found.bias is not None and not has_jump and found.posed.alpha <= usual:
        warn_if_biased(study.names, found.bias, _remedy(study))
    return found


def _checked(start: Start, posed: Posed, solve: Solver) -> CheckedRoot:
    root, dispersion = solve(start, posed.corrections)
    if posed.sizes.basis == "hermite" or not np.isfinite(root.covariance).all():
        return CheckedRoot(posed, root, dispersion, None)
    bias = relative_bias(start, posed.corrections, root, dispersion)
    return CheckedRoot(posed, root, dispersion, bias)


def _milder(posed: Posed, lost: RootLost) -> Options | None:
    """Return options a little short of where the root was lost, if they correct enough."""
    last = alpha_at(posed.alpha, lost.progress)
    # Above 1, the local penalty shrinks the whole correction, and so acts much faster.
    alpha = max(min(_BACKING_OFF * last, 1.0), 1.1 * last)
    if alpha > _MILDEST.get(posed.sizes.basis, 0.0):
        return None
    return Options(*posed.sizes, alpha)


def _with_a_milder_penalty(
    start: Start, posed: Posed, solve: Solver, lost: RootLost
) -> CheckedRoot:
    """Solve at a larger penalty. A sample that loses its root has overshot, so it costs little."""
    try:
        found = _checked(start, posed, solve)
    except RootLost:
        raise lost from None
    warn(
        "The error is large for this sample: the fully corrected score has no root, so RECS "
        f"stopped at the larger penalty alpha = {posed.alpha:.2g}. The effect is probably strong "
        "but poorly determined. Compare method='likelihood', which gains precision by assuming a "
        "distribution for the true values."
    )
    return found


def _remedy(study: Study) -> str:
    if additive_obstacle(study) is None:
        return "Use method='corrected_score', which is exact here."
    if semiparametric.obstacle(study) is None and semiparametric.exact_obstacle(study) is None:
        return "Use method='semiparametric', which needs no such approximation."
    return "Try method='likelihood', which assumes a distribution for the true values instead."


def _warn_of_jumps(start: Start) -> bool:
    found = False
    for j, variable in enumerate(start.study.error_prone):
        if start.domain.limits[j] is not None and (term := term_with_a_jump(start.study, j)):
            found = True
            warn(
                f"The term {term!r} jumps as {variable.name!r} changes. No correction can follow a "
                "jump exactly, so expect bias and a wide interval. A smooth term is corrected well."
            )
    return found


def _check_count(study: Study) -> None:
    if len(study.error_prone) > MOST_VARIABLES:
        raise Inapplicable(
            f"RECS corrects at most {MOST_VARIABLES} error-prone covariates, and errors has "
            f"{len(study.error_prone)}. The methods 'calibration', 'reconstruction' and 'simex' "
            "take any number, and so does 'corrected_score' in linear, Poisson and gamma models."
        )
