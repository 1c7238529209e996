"""The steps that all corrected scores share: the start, validated rows, the root, the sandwich."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from mecore._inference.blocks import Block, Workers
from mecore._inference.equation import BlockSums, Equation, Sums
from mecore._inference.sandwich import Root, sandwich, score_gradient
from mecore._inference.solver import follow_root
from mecore._measurement.joint import JointError
from mecore._measurement.reliability import Reliability, Spread, assess, spread_of
from mecore._measurement.stage import FittedErrors, fit_errors
from mecore._methods.base import Estimate
from mecore._methods.naive import fit_naive
from mecore._methods.outcome import dispersion
from mecore._methods.outcome.design import Design, standardise
from mecore._methods.outcome.features import Features, find_features
from mecore._methods.outcome.likelihood import in_user_units, maximum_likelihood
from mecore._methods.outcome.regression import Regression
from mecore._methods.outcome.terms import (
    Domain,
    columns_at,
    degrees,
    domain_of,
    is_smooth,
    require_defined,
)
from mecore._study import Sample, Study
from mecore._types import Column, Floats


class Part(NamedTuple):
    """The rows under one error model. With selection probabilities, a score mixes two parts."""

    regression: Regression
    error: JointError
    readings: list[Column]
    share: Floats | None


class Correction(Protocol):
    """A method's correction of one part."""

    def equation(self, progress: float, dispersion: float) -> Equation:
        """From about the uncorrected score, at progress 0, to the corrected one at 1."""
        ...

    def moved(self, part: Part, whole: JointError) -> "Correction":
        """The same under slightly different error parameters, for the sandwich."""
        ...


@dataclass(frozen=True)
class Start:
    """All that is known before a correction: the first stage and the uncorrected fit."""

    study: Study
    fitted: FittedErrors
    readings: list[Column]  # unbiased, and without the validated values
    spread: Spread
    reliabilities: tuple[Reliability, ...]
    naive: Estimate
    design: Design  # at the readings
    theta: Floats
    features: Features | None
    domain: Domain

    @property
    def error_sd(self) -> Floats:
        return error_sd(self.spread, self.reliabilities)

    def parts(self, error: JointError) -> list[Part]:
        shares = [
            validated_share(v.main) for v in self.study.error_prone if v.main.selection is not None
        ]
        everywhere = error.taking_truth([True] * len(error.models))
        if not shares:
            return [self.part(everywhere, None)]
        if not all(np.array_equal(share, shares[0]) for share in shares):
            raise ValueError(
                "Variables with selection probabilities must be validated in the same rows, with "
                "the same probabilities."
            )
        unselected = error.taking_truth([v.main.selection is None for v in self.study.error_prone])
        return [self.part(unselected, 1 - shares[0]), self.part(everywhere, shares[0])]

    def part(self, error: JointError, share: Floats | None) -> Part:
        readings, design = error.readings(), self.design
        inside = [self.domain.inside(j, values) for j, values in enumerate(readings)]
        if any(model.exact is not None or model.mean_coef is not None for model in error.models):
            for j, model in enumerate(error.models):
                if model.exact is not None:
                    inside[j] = np.where(model.exact, readings[j], inside[j])
            design = design.with_rows(columns=columns_of(self.study, inside))
        if share is not None:
            weights = design.rows.weights
            design = design.with_rows(weights=share if weights is None else share * weights)
        regression = Regression(self.study, design, self.features, self.domain, inside)
        return Part(regression, error, readings, share)


def start_correction(study: Study, workers: Workers) -> Start:
    design = standardise(study, workers)
    fitted = fit_errors(study)
    readings = fitted.error.readings()
    spread = spread_of(study, readings, workers)
    reliabilities = assess(study, fitted.error, readings, spread)
    theta, design, naive = fit_naive(design, study, workers)

    unlimited, sd = (
        [degree is not None for degree in degrees(study)],
        np.sqrt(spread.covariance.diagonal()),
    )
    if (user := design.user) is not None:
        unlimited = [
            free and is_smooth(study, user, j, spread.mean[j], sd[j])
            for j, free in enumerate(unlimited)
        ]
    domain = domain_of(study, readings, error_sd(spread, reliabilities), unlimited)
    if not domain.is_everything or any(m.mean_coef is not None for m in fitted.error.models):
        columns = columns_of(study, [domain.inside(*item) for item in enumerate(readings)])
        design = standardise(study, workers, columns=columns)
        theta, design = maximum_likelihood(design, study, workers)
    features = None if design.user else find_features(study)
    known = study, fitted, readings, spread, reliabilities, naive
    return Start(*known, design, theta, features, domain)


def error_sd(spread: Spread, reliabilities: Sequence[Reliability]) -> Floats:
    """Of each variable's mean reading, on average."""
    return np.sqrt(spread.covariance.diagonal() * [1 - item.overall for item in reliabilities])


def columns_of(study: Study, truths: Sequence[Column]) -> tuple[Column, ...]:
    """The study's columns with these values of the error-prone variables."""
    columns = list(study.columns)
    if study.plain_columns is not None:
        for j, values in zip(study.plain_columns, truths, strict=True):
            columns[j] = values
        return tuple(columns)
    built = columns_at(study, np.arange(study.units.n_rows), [t.astype(float) for t in truths])
    return tuple(require_defined(study, built, study.terms.names))


def validated_share(sample: Sample) -> Floats:
    """The part of each row's score that is taken at its true value."""
    assert sample.truth is not None
    share = np.zeros(len(sample.truth))
    selection = 1.0 if sample.selection is None else sample.selection
    return np.divide(1, selection, out=share, where=~np.isnan(sample.truth), dtype=np.float64)


def finish_correction(
    start: Start,
    parts: list[Part],
    corrections: list[Correction],
    workers: Workers,
    costly: bool = False,
) -> tuple[Floats, Floats, float]:
    """The coefficients, their covariance and the dispersion. It may raise `RootLost`."""
    study, design = start.study, start.design
    roughly = costly and not dispersion.is_estimated(study)

    @lru_cache(2)
    def equation(progress: float, scale: float) -> Equation:
        return _blend(parts, [correction.equation(progress, scale) for correction in corrections])

    def solve(scale: float, near: Floats) -> Floats:
        return follow_root(
            lambda progress: equation(progress, scale), near, design.metric, workers, roughly
        )

    scale = design.rows.dispersion
    theta = solve(scale, start.theta)
    if dispersion.is_estimated(study):
        theta, scale = dispersion.profile(study, partial(equation, 1), solve, theta, scale, workers)
        dispersion.warn_if_poisson(study, scale)

    def under(error: JointError) -> Equation:
        moved = zip(corrections, start.parts(error), strict=True)
        return _blend(parts, [item.moved(part, error).equation(1, scale) for item, part in moved])

    root = two_stage_sandwich(equation(1, scale), under, theta, start.fitted, workers)
    return in_user_units(design.with_rows(dispersion=scale), study, root)


def two_stage_sandwich(
    equation: Equation,
    under: Callable[[JointError], Equation],
    theta: Floats,
    fitted: FittedErrors,
    workers: Workers,
) -> Root:
    """``under`` gives the equation for other values of the error model's parameters."""
    if fitted.stage is None:
        return sandwich(equation, theta, fitted.units, workers)
    gradient = score_gradient(lambda at: under(fitted.error_at(at)), theta, fitted.stage, workers)
    return sandwich(equation, theta, fitted.units, workers, (fitted.stage, gradient))


def _blend(parts: list[Part], equations: list[Equation]) -> Equation:
    shares = [part.share for part in parts if part.share is not None]
    return _Blend(shares, equations) if shares else equations[0]


@dataclass(frozen=True)
class _Blend:
    """The shares are already in the equations' weights, but not in their row scores."""

    shares: list[Floats]
    equations: list[Equation]

    @property
    def blocks(self) -> Sequence[Block]:
        return max((equation.blocks for equation in self.equations), key=len)

    def at(self, theta: Floats) -> BlockSums:
        first, second = (equation.at(theta) for equation in self.equations)

        def block_sums(block: Block, out: Floats | None) -> Sums:
            other = None if out is None else np.empty_like(out)
            sums = first(block, out).plus(second(block, other))
            if out is not None and other is not None:
                out[:] = self.shares[0][block.rows] * out + self.shares[1][block.rows] * other
            return sums

        return block_sums
