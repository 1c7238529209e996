"""The estimates at each amount of added error: by refits to noisy data, or by quadrature."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mecore import _kernels
from mecore._exceptions import ConvergenceError
from mecore._inference.blocks import Block, Workers
from mecore._inference.equation import Equation, Sums
from mecore._inference.solver import NoMaximum, maximise
from mecore._measurement.laws import normal_rule
from mecore._methods.correction import Part, columns_of
from mecore._methods.outcome import dispersion
from mecore._methods.outcome.design import Design
from mecore._methods.outcome.equations import PlainEquation
from mecore._methods.outcome.likelihood import maximum_likelihood
from mecore._methods.outcome.regression import Cloud, CloudEquation, Points, cloud_blocks
from mecore._types import Floats

# A refit's last step leaves an error near 1e-5, far below the noise of the draws.
_TOLERANCE = 3e-3
_NODES_PER_VARIABLE = {1: 16, 2: 10, 3: 6, 4: 4, 5: 3}


class Fits(NamedTuple):
    """The first axis is for the amounts of error. The second, where there is one, is for draws."""

    thetas: Floats
    jacobians: Floats
    squares: Floats  # or the negative binomial's dispersion
    row_scores: Floats  # summed over the draws: (amount, score, row)

    def joined(self, other: "Fits") -> "Fits":
        per_draw = (np.concatenate(pair, axis=1) for pair in zip(self[:3], other[:3], strict=True))
        return Fits(
            next(per_draw), next(per_draw), next(per_draw), self.row_scores + other.row_scores
        )


def sums_and_rows(equation: Equation, theta: Floats, n_rows: int) -> tuple[Sums, Floats]:
    block_sums, scores = equation.at(theta), np.empty((len(theta), n_rows))
    total = Sums(np.zeros(len(theta)), np.zeros((len(theta), len(theta))), 0.0)
    for block in equation.blocks:
        part = np.empty((len(theta), block.stop - block.start))
        total = total.plus(block_sums(block, part))
        scores[:, block.rows] = part
    return total, scores


def single_fit(design: Design, part: Part, start: Floats) -> Fits:
    """The fit to this design, as one amount and one draw."""
    study = part.regression.study
    theta, design = maximum_likelihood(design, study, Workers(), start)
    return _as_fits(PlainEquation(design), theta, design, part)


def _as_fits(equation: Equation, theta: Floats, design: Design, part: Part) -> Fits:
    study = part.regression.study
    sums, scores = sums_and_rows(equation, theta, study.units.n_rows)
    squares = design.rows.dispersion if dispersion.is_estimated(study) else sums.squares
    return Fits(theta[None, None], sums.jacobian[None, None], np.array([[squares]]), scores[None])


def _stacked(each: list[Fits]) -> Fits:
    return Fits(*(np.concatenate(arrays) for arrays in zip(*each, strict=True)))


@dataclass(frozen=True)
class Refitter:
    part: Part
    lambdas: Floats  # without zero

    def fits(self, draws: Iterable[Floats], starts: Floats) -> Fits:
        """``starts`` has a first guess for each amount."""
        regression = self.part.regression
        study, design, amounts = regression.study, regression.design, np.sqrt(self.lambdas)
        in_kernel = study.plain_columns is not None and design.user is None
        in_kernel &= not dispersion.is_estimated(study)
        row_scores = np.zeros((*starts.shape, study.units.n_rows))
        found: list[tuple[Floats, Floats, Floats]] = []
        for noise in draws:
            fits = np.empty((0, starts.shape[1])), np.empty((0, *design.metric.shape)), np.empty(0)
            if in_kernel:
                shared = amounts, starts, design.metric, _TOLERANCE, row_scores
                columns = np.array(study.plain_columns, np.intp)
                fits = _kernels.refits.refit(design.rows, columns, noise, *shared)
            for k in range(len(fits[0]), len(amounts)):
                slow = self._slowly(amounts[k] * noise, starts[k])
                row_scores[k] += slow.row_scores[0]
                a, b, c = (
                    np.concatenate([old, new[0]]) for old, new in zip(fits, slow, strict=False)
                )
                fits = a, b, c
            # The next draw is this one's negative, or else a fresh one near the mean of the pair.
            mean = starts if len(found) % 2 == 0 else (fits[0] + found[-1][0]) / 2
            found.append(fits)
            starts = mean if len(found) > 1 else fits[0]
        thetas, jacobians, squares = (
            np.stack(arrays, axis=1) for arrays in zip(*found, strict=True)
        )
        return Fits(thetas, jacobians, squares, row_scores)

    def _slowly(self, noise: Floats, start: Floats) -> Fits:
        regression = self.part.regression
        noisy = enumerate(
            values + shift for values, shift in zip(self.part.readings, noise, strict=True)
        )
        columns = columns_of(regression.study, [regression.domain.inside(*item) for item in noisy])
        return single_fit(regression.design.with_rows(columns=columns), self.part, start)


def by_quadrature(
    part: Part, root: Floats, lambdas: Floats, start: Floats, workers: Workers
) -> Fits:
    """The root of the score averaged over the noise, which the draws' mean tends to as n grows."""
    size, study = len(root), part.regression.study
    if size not in _NODES_PER_VARIABLE:
        raise ValueError(f"SIMEX by quadrature takes at most 5 error-prone covariates, not {size}.")
    nodes, weights = normal_rule(_NODES_PER_VARIABLE[size])
    # The first point takes away the score at the reading, which a cloud is added to.
    unit = np.array([[0.0] * size, *product(nodes, repeat=size)]).T
    signed = np.array([-1, *np.prod(list(product(weights, repeat=size)), axis=1)])
    blocks, each = cloud_blocks(study.units.n_rows, len(signed)), []
    scale = part.regression.design.rows.dispersion
    for amount in np.sqrt(lambdas):

        def cloud(block: Block, amount: float = amount) -> Cloud:
            centres = np.array([values[block.rows, None] for values in part.readings], np.float64)
            its_root = root if root.shape[2] == 1 else root[:, :, block.rows]
            points = centres + amount * np.einsum("jki,kg->jig", its_root, unit)
            count = block.stop - block.start
            return Cloud(Points(points), np.arange(count), np.tile(signed, (count, 1)))

        def equation(scale: float) -> Equation:
            return CloudEquation(part.regression.with_dispersion(scale), cloud, blocks)

        def solve(scale: float, near: Floats) -> Floats:
            try:
                return maximise(equation(scale), near, part.regression.design.metric, workers)
            except NoMaximum:
                raise ConvergenceError("The model has no finite fit with noise added.") from None

        start = solve(scale, start)
        if dispersion.is_estimated(study):
            start, scale = dispersion.profile(study, equation, solve, start, scale, workers)
        each.append(
            _as_fits(equation(scale), start, part.regression.with_dispersion(scale).design, part)
        )
    return _stacked(each)
