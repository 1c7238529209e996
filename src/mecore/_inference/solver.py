"""Newton's method: to the top of a concave likelihood, or along a path of equations.

Steps are measured by a ``metric``, a matrix M such that sqrt(step' M step) is the typical change
in the linear predictor. That makes the tolerances free of the covariates' units.
"""

from collections.abc import Callable
from math import inf, sqrt

import numpy as np
from scipy.linalg.lapack import dgesv, dpotrf

from mecore._inference.blocks import Workers
from mecore._inference.equation import Equation, Sums, evaluate
from mecore._types import Floats

# The step that falls below this is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-6
_MOST_STEPS = 100
_LONGEST_CLIMB = 10.0
_LONGEST_JUMP = 1.0
_CONTRACTION = 0.75
_SHORTEST_STRIDE = 2.0**-10
# A Cholesky pivot that has shrunk this much belongs to a coefficient on its way to infinity.
_COLLAPSE = 1e-6


class NoMaximum(Exception):
    """The likelihood keeps rising in ``direction``."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


class RootLost(Exception):
    """The root could be followed to ``theta``, at ``progress`` along the path, and no further."""

    def __init__(self, progress: float, theta: Floats) -> None:
        self.progress, self.theta = progress, theta


def maximise(equation: Equation, start: Floats, metric: Floats, workers: Workers) -> Floats:
    """The root of the score of a concave likelihood."""
    theta, step = start, np.zeros_like(start)
    sums = evaluate(equation, theta, workers)
    first_pivots = _pivots(sums)
    for _ in range(_MOST_STEPS):
        pivots = _pivots(sums)
        if pivots is None or first_pivots is None or (pivots < _COLLAPSE * first_pivots).any():
            break
        step = _newton_step(sums)
        length = _length(step, metric)
        if length < _TOLERANCE:
            return theta + step
        step = step * min(1.0, _LONGEST_CLIMB / length)
        rise = step @ sums.score
        for _ in range(_MOST_STEPS):
            sums = evaluate(equation, theta + step, workers)
            # Halve a step that lands far down the other side.
            with np.errstate(all="ignore"):
                if step @ sums.score > -0.5 * rise:
                    break
            step, rise = step / 2, rise / 2
        theta = theta + step
    raise NoMaximum(step)


def follow_root(
    equation_at: Callable[[float], Equation], start: Floats, metric: Floats, workers: Workers
) -> Floats:
    """Follow the root ``start`` of ``equation_at(0)`` to the root of ``equation_at(1)``.

    A stride along the path counts only if Newton's method closes in steadily, with a positive
    definite Jacobian throughout, so it cannot hop to a distant root. One stride usually does.
    """
    theta, progress, stride = start, 0.0, 1.0
    while stride >= _SHORTEST_STRIDE:
        target = min(progress + stride, 1.0)
        root = _nearby_root(equation_at(target), theta, metric, workers)
        if root is None:
            stride = (target - progress) / 2
        elif target == 1.0:
            return root
        else:
            theta, progress, stride = root, target, 1.5 * stride
    raise RootLost(progress, theta)


def _nearby_root(
    equation: Equation, theta: Floats, metric: Floats, workers: Workers
) -> Floats | None:
    allowed = _LONGEST_JUMP
    while True:
        sums = evaluate(equation, theta, workers)
        if _pivots(sums) is None:
            return None
        step = _newton_step(sums)
        length = _length(step, metric)
        if length < _TOLERANCE:
            return theta + step
        if length > allowed:
            return None
        theta, allowed = theta + step, _CONTRACTION * length


def _pivots(sums: Sums) -> Floats | None:
    """The Cholesky diagonal of the Jacobian's symmetric part; None unless positive definite."""
    if not (np.isfinite(sums.jacobian).all() and np.isfinite(sums.score).all()):
        return None
    factor, failed = dpotrf(0.5 * sums.jacobian + 0.5 * sums.jacobian.T)
    return None if failed else factor.diagonal()


def _newton_step(sums: Sums) -> Floats:
    _, _, step, singular = dgesv(sums.jacobian, sums.score)
    return np.full_like(step, inf) if singular else step


def _length(step: Floats, metric: Floats) -> float:
    if not np.abs(step).max() < 1e140:
        return inf
    return sqrt(abs(step @ metric @ step))
