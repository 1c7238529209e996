"""The corrected score as an estimating equation."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mecore import _kernels
from mecore._inference.blocks import Block, Workers, block_size, blocks_of
from mecore._inference.equation import BlockSums, Equation, Sums
from mecore._kernels.arguments import SPLINE, Correction, Operators, Rows
from mecore._measurement.additive import AdditiveModel
from mecore._methods.recs.grids import Grid
from mecore._methods.recs.layouts import Interpolated, Layout, Shared, own_operators
from mecore._methods.recs.tables import Tabulator
from mecore._types import Floats

# These keep a block near 10 ms, so that Ctrl-C is felt at once and work arrays stay small.
_OWN_OPERATOR_NODES = 2**21
_DIRECT_NODES = 2**24


class OperatorSet(NamedTuple):
    operators: Operators
    images: Floats  # of the basis functions
    position: Floats | None
    run: int


@dataclass(frozen=True)
class Problem:
    """All that the corrected score depends on, apart from the penalty and the coefficients."""

    rows: Rows
    model: AdditiveModel
    grid: Grid
    layout: Layout
    workers: Workers

    def equation(self, alpha: float) -> Equation:
        if self.layout is None:
            return _OwnOperators(self, alpha)
        return _CommonOperators(self, self.correction(self.common, alpha))

    @cached_property
    def common(self) -> OperatorSet:
        assert self.layout is not None
        return self.operator_set(self.layout)

    @cached_property
    def tabulator(self) -> Tabulator:
        return Tabulator(self.rows)

    def operator_set(self, layout: Shared | Interpolated) -> OperatorSet:
        grid, unit = self.grid, self.rows.scale[-1]
        nodes = grid.nodes
        variance, counts, position, run = layout.assign(self.model, true_values(self.rows, nodes))
        # A negative slope mirrors the error, which matters if its law is skewed.
        sd = np.sqrt(np.maximum(variance, 0) / counts[:, None]) / (self.model.slope * unit)
        distinct = sorted(set(counts.tolist()))
        inner = np.zeros((2, len(distinct), grid.n_inner))
        for j, count in enumerate(distinct):
            rule = self.model.law.rule(grid.n_inner, grid.basis.kind == SPLINE, int(count))
            inner[:, j, : len(rule.nodes)] = rule
        operators = Operators(nodes, sd, np.searchsorted(distinct, counts), inner[0], inner[1])
        images = _kernels.operators.basis_images(grid.basis, operators)
        return OperatorSet(operators, images, position, run)

    def correction(self, given: OperatorSet, alpha: float) -> Correction:
        projection = _kernels.operators.ridge_projections(
            given.images, self.grid.weights, alpha * self.grid.penalty
        )
        return Correction(self.grid.basis, given.operators, projection, given.position, given.run)

    def own_operator_blocks(self) -> list[Block]:
        return self._blocks_within(_OWN_OPERATOR_NODES)

    def direct_blocks(self) -> list[Block]:
        return self._blocks_within(_DIRECT_NODES)

    def _blocks_within(self, nodes: int) -> list[Block]:
        size = nodes // (len(self.grid.weights) * self.grid.n_inner)
        return blocks_of(len(self.rows.outcome), min(size, 2**14))


def true_values(rows: Rows, nodes: Floats) -> Floats:
    """Points on the kernels' x axis, in the user's units."""
    return rows.centre[-1] + rows.scale[-1] * nodes


def positions_in(position: Floats | None, block: Block) -> Floats | None:
    return None if position is None else position[block.rows]


@dataclass(frozen=True)
class _CommonOperators:
    problem: Problem
    correction: Correction

    @property
    def blocks(self) -> list[Block]:
        rows = self.problem.rows
        if len(self.correction.projection) > 64 and self.correction.run == 1:
            return self.problem.direct_blocks()  # so many operators may get no table
        return blocks_of(len(rows.outcome), block_size(len(rows.columns)))

    def at(self, theta: Floats) -> BlockSums:
        rows, (basis, operators, projection, position, run, _) = self.problem.rows, self.correction
        table = self.problem.tabulator.table(self.correction, theta, self.problem.workers)

        def block_sums(block: Block, out: Floats | None) -> Sums:
            its_positions = positions_in(position, block)
            correction = Correction(basis, operators, projection, its_positions, run, table)
            return Sums(*_kernels.scores.score_sums(rows, theta, correction, *block, out))

        return block_sums


@dataclass(frozen=True)
class _OwnOperators:
    problem: Problem
    alpha: float

    @property
    def blocks(self) -> list[Block]:
        return self.problem.own_operator_blocks()

    def at(self, theta: Floats) -> BlockSums:
        problem = self.problem

        def block_sums(block: Block, out: Floats | None) -> Sums:
            operators = problem.operator_set(own_operators(block.rows))
            correction = problem.correction(operators, self.alpha)
            return Sums(*_kernels.scores.score_sums(problem.rows, theta, correction, *block, out))

        return block_sums
