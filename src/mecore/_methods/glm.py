"""The uncorrected score of a canonical GLM, and the steps that its corrections share with it."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from mecore import _kernels
from mecore._exceptions import ConvergenceError, warn
from mecore._inference.blocks import Block, Workers, block_size, blocks_of
from mecore._inference.equation import BlockSums, Sums
from mecore._inference.sandwich import Root
from mecore._inference.solver import NoMaximum, maximise
from mecore._kernels.arguments import GAUSSIAN, Rows
from mecore._methods.design import Design
from mecore._study import Study
from mecore._types import Floats


@dataclass(frozen=True)
class GlmEquation:
    rows: Rows

    @property
    def blocks(self) -> list[Block]:
        return blocks_of(len(self.rows.outcome), block_size(len(self.rows.columns)))

    def at(self, theta: Floats) -> BlockSums:
        return lambda block, out: Sums(
            *_kernels.scores.score_sums(self.rows, theta, None, *block, out)
        )


def maximum_likelihood(design: Design, study: Study, workers: Workers) -> Floats:
    try:
        return maximise(GlmEquation(design.rows), design.start, design.metric, workers)
    except NoMaximum as failure:
        size = np.abs(failure.direction)
        names = [name for name, s in zip(design.names, size, strict=True) if s >= size.max() / 4]
        raise ConvergenceError(
            f"Even the uncorrected model has no finite fit: the coefficients of {names} grow "
            f"without limit. The usual cause is separation: covariates predict "
            f"{study.outcome.name!r} perfectly in some rows, as in a level with no events. Merge "
            "rare levels, or leave out those terms or rows."
        ) from None


def in_user_units(design: Design, study: Study, root: Root) -> tuple[Floats, Floats, float]:
    """The coefficients, their covariance and the dispersion."""
    covariance = design.to_user @ root.covariance @ design.to_user.T
    if not isfinite(covariance.sum() + root.squares):
        raise ConvergenceError(
            "The standard errors overflow. Look for extreme values, and rescale the outcome and "
            "the covariates."
        )
    dispersion = _dispersion(design, study, root.squares)
    return design.to_user @ root.theta, (covariance + covariance.T) / 2, dispersion


def _dispersion(design: Design, study: Study, squares: float) -> float:
    if design.rows.family != GAUSSIAN:
        return 1.0
    dispersion = squares / (study.units.size - len(design.names))
    # The metric is in units of the outcome's variance, so this is a share of that variance.
    if dispersion * design.metric[0, 0] < -1e-9:
        warn(
            f"The corrected residual variance of {study.outcome.name!r} is negative "
            f"({dispersion:.3g}) and is reported as zero. The error variance may be too large "
            "for these data, and the slope over-corrected."
        )
    return max(dispersion, 0.0)
