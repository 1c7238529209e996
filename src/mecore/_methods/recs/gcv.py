"""Choose the Hermite form's ridge penalty by generalised cross-validation."""

import numpy as np

from mecore import _kernels
from mecore._inference.blocks import Block
from mecore._methods.recs.equation import OperatorSet, Problem, positions_in
from mecore._methods.recs.layouts import Interpolated, Shared, own_operators
from mecore._types import Floats

_LOG_ALPHAS = np.linspace(-8, 2, 81)
_ALPHAS = 10**_LOG_ALPHAS
# Above this many rows, one with an interpolated operator is judged by the nearest on the grid.
_EXACT_UP_TO = 20_000
_ETA_STEP = 0.2


def choose_alpha(problem: Problem, theta: Floats) -> float:
    criterion = gcv_criterion(problem, theta)
    best = int(criterion.argmin())
    if best in (0, len(criterion) - 1):
        return float(_ALPHAS[best])
    # The vertex of the parabola through three points moves continuously with the data.
    left, right = criterion[[best - 1, best + 1]] - criterion[best]
    shift = (left - right) / (left + right) / 2
    return float(10 ** (_LOG_ALPHAS[best] + shift * (_LOG_ALPHAS[1] - _LOG_ALPHAS[0])))


def gcv_criterion(problem: Problem, theta: Floats) -> Floats:
    """The criterion at each of the trial penalties."""
    workers, many_rows = problem.workers, len(problem.rows.outcome) > _EXACT_UP_TO
    if isinstance(problem.layout, Shared) or (
        isinstance(problem.layout, Interpolated) and many_rows
    ):
        common = _Spectrum(problem, problem.common)
        position = problem.common.position
        nearest = None if position is None else np.rint(position)
        energies = workers.sum(
            lambda block: common.energies(theta, positions_in(nearest, block), block),
            problem.direct_blocks(),
        )
        return common.criterion(energies)

    def of_block(block: Block) -> Floats:
        operators = problem.operator_set(own_operators(block.rows))
        spectrum = _Spectrum(problem, operators)
        return spectrum.criterion(spectrum.energies(theta, operators.position, block))

    return workers.sum(of_block, problem.own_operator_blocks())


class _Spectrum:
    """The singular value decomposition of each operator's Phi."""

    def __init__(self, problem: Problem, given: OperatorSet) -> None:
        self._rows, self._operators = problem.rows, given.operators
        self._root_weights = np.sqrt(problem.grid.weights)
        _, values, self._directions = np.linalg.svd(
            given.images * self._root_weights, full_matrices=False
        )
        self._squares = values**2

    def energies(self, theta: Floats, position: Floats | None, block: Block) -> Floats:
        family, count = self._rows.family, len(self._squares)
        per_row = _kernels.gcv.row_loads(self._rows, theta, *block)
        eta, loads = per_row[0], per_row[1:]
        low = eta.min() - 4 * _ETA_STEP
        size = int((eta.max() - low) / _ETA_STEP) + 6
        if 2 * count * size < len(eta):
            place = (eta - low) / _ETA_STEP
            loads = _kernels.gcv.bin_loads(place, loads, position, count, size).reshape(2, -1)
            operator, point = np.divmod(np.arange(count * size, dtype=np.float64), size)
            eta, position = low + _ETA_STEP * point, operator
        spectrum = (self._operators, self._root_weights, self._directions)
        return _kernels.gcv.spectral_energies(family, theta[-1], eta, loads, position, *spectrum)

    def criterion(self, energies: Floats) -> Floats:
        missed = _ALPHAS / (self._squares[:, :, None] + _ALPHAS)
        residual = energies[:, -1:] + np.einsum("gm,gma->ga", energies[:, :-1], missed**2)
        freedom = len(self._root_weights) - missed.shape[1] + missed.sum(axis=1)
        return (residual / freedom**2).sum(axis=0)
