"""The mean and covariance of the true values given some columns, from those of the readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mecore._exceptions import warn
from mecore._methods.outcome.orthonormal import orthonormal
from mecore._types import Column, Floats, Mask

Fuller: TypeAlias = bool | Literal["published"]


def check_fuller(fuller: object) -> None:
    if not (isinstance(fuller, bool) or fuller == "published"):
        raise ValueError(f"fuller must be True, False or 'published', not {fuller!r}.")


class Moments(NamedTuple):
    mean: Floats  # coefficients of `Given.design`, with a column for each variable
    signal: Floats  # the covariance of the true values about that mean
    noise: Floats  # the part of the readings' covariance that was taken off to give it
    size: float
    influence: Floats  # on ``mean`` and then on the lower triangle of ``signal``; a column per row

    def shifted(self, change: Floats) -> "Moments":
        """``change`` is in the order of ``influence``."""
        lower = np.zeros_like(self.signal)
        lower[np.tril_indices(len(lower))] = change[self.mean.size :]
        mean = self.mean + change[: self.mean.size].reshape(self.mean.shape)
        return self._replace(mean=mean, signal=self.signal + lower + np.tril(lower, -1).T)


@dataclass(frozen=True)
class Given:
    """A constant and other columns, made orthonormal over the rows in which moments are taken."""

    design: Floats  # for all rows
    weights: Floats  # zero in the other rows
    used: Mask

    @classmethod
    def of(cls, columns: Sequence[Column], weights: Column | None, used: Mask) -> "Given":
        in_use = np.where(used, 1.0 if weights is None else weights, 0).astype(np.float64)
        matrix = np.array(columns, dtype=np.float64).reshape(len(columns), len(used))
        return cls(orthonormal(matrix, in_use).T, in_use, used)

    def weighted_by_counts(self, readings: Floats, noise: Floats, counts: Floats) -> Moments:
        """The analysis-of-variance estimates of Carroll, Ruppert and Stefanski (1995)."""
        size, mass = self.weights.sum(), self.weights * counts
        total = mass.sum()
        freedom = total - mass @ counts / total
        centre = mass @ readings / total
        spread = readings - centre
        cross = self.design[:, 1:].T * mass @ spread / freedom
        slopes = cross * (size - 1) / size
        covariance = spread.T * mass @ spread / freedom - cross.T @ slopes
        average = _sum_of(noise, mass * (1 - counts / total)) / freedom
        mean = np.vstack([centre, slopes])
        return self._moments(readings, noise, mean, covariance, average, counts * size / total)

    def by_least_squares(self, readings: Floats, noise: Floats) -> Moments:
        size = self.weights.sum()
        centre = self.weights @ readings / size
        mean = self.design.T * self.weights @ (readings - centre) / size
        mean[0] += centre
        residuals, freedom = readings - self.design @ mean, size - self.design.shape[1]
        leverage = (self.design**2).sum(axis=1) / size
        average = _sum_of(noise, self.weights * (1 - leverage)) / freedom
        covariance = residuals.T * self.weights @ residuals / freedom
        return self._moments(readings, noise, mean, covariance, average, np.ones(len(readings)))

    def _moments(
        self,
        readings: Floats,
        noise: Floats,
        mean: Floats,
        covariance: Floats,
        average: Floats,
        emphasis: Floats,
    ) -> Moments:
        size, (a, b) = self.weights.sum(), np.tril_indices(len(covariance))
        spread, explained = (readings - mean[0]).T, (self.design[:, 1:] @ mean[1:]).T
        residuals, signal = emphasis * spread - explained, covariance - average
        on_mean = (self.design.T[:, None] * residuals).reshape(mean.size, -1)
        total = (signal + mean[1:].T @ mean[1:])[a, b, None]
        on_signal = (
            emphasis * (spread[a] * spread[b] - noise[:, a, b].T - total)
            - (explained[a] * residuals[b] + explained[b] * residuals[a])
            - (explained[a] * explained[b] - (total - signal[a, b, None]))
        )
        return Moments(
            mean, signal, average, size, np.vstack([on_mean, on_signal]) * (self.used / size)
        )


def _sum_of(matrices: Floats, weights: Floats) -> Floats:
    """``matrices`` has one for each row, or one for all."""
    return matrices[0] * weights.sum() if len(matrices) == 1 else np.tensordot(weights, matrices, 1)


def signal_covariance(moments: Moments, fuller: Fuller, what: str) -> Floats:
    """Positive definite, by Fuller's (1987) adjustment if that is asked for. ``what`` names it."""
    total, noise, size = moments.signal + moments.noise, moments.noise, moments.size
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(total))
    except np.linalg.LinAlgError:
        raise ValueError(f"The measurements of {what} are constant or collinear.") from None
    noise_share = np.linalg.eigvalsh(whiten @ noise @ whiten.T)[-1]
    if not fuller:
        if noise_share >= 1 - 1e-9:
            raise ValueError(
                f"The error variance of {what} is at or above the variance of the measurement, so "
                "no variance is left for the true value. Check the error's size; fuller=True "
                "forces a fit."
            )
        return moments.signal
    taken = 1.0
    if noise_share >= (size - 1) / size:
        taken = 1 / noise_share - (6 if fuller == "published" else 1) / (size - 1)
        warn(
            f"The error variance of {what} leaves almost none for the true value. Fuller's "
            "adjustment forced a fit, but the data hardly identify it."
        )
    return total - (taken - 6 / (size - 1)) * noise
