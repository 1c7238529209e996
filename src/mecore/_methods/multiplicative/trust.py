"""A sandwich that says when it is not to be trusted."""

import numpy as np

from mecore._inference.equation import Equation, sums_and_rows
from mecore._inference.sandwich import FirstStage, Root, covariance_of
from mecore._methods.outcome.design import Design
from mecore._study import Study
from mecore._types import Floats

_ENOUGH_ROWS = 200


def judged_sandwich(
    study: Study,
    design: Design,
    equation: Equation,
    theta: Floats,
    first_stage: tuple[FirstStage, Floats] | None,
) -> tuple[Root, tuple[str, ...]]:
    """Powers of a skewed variable have heavy tails, so a few rows may make up the variance."""
    sums, scores = sums_and_rows(equation, theta, study.units.n_rows)
    bread = np.linalg.inv(sums.jacobian)
    moved = None if first_stage is None else (first_stage[0], bread @ first_stage[1])
    root = Root(
        theta + bread @ sums.score, covariance_of(bread @ scores, study.units, moved), sums.squares
    )
    squares, weights = (design.to_user @ bread @ scores) ** 2, study.units.every_weight
    squares /= squares.max(axis=1, keepdims=True) + 1e-300
    effective = ((squares @ weights) ** 2 / (squares**2 @ weights + 1e-300)).min()
    if effective >= _ENOUGH_ROWS:
        return root, ()
    return root, (
        f"The sandwich is not to be trusted here: it rests in effect on {effective:.0f} rows, and "
        "such 95% intervals cover about 89% of the time. Use the percentile intervals of "
        "bootstrap().",
    )
