"""The correction as a table along the linear predictor.

It applies when the predictor is linear in the true values, with the same slopes in all rows. Then a
row's correction depends on its exact covariates and its outcome through one number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mecore import _kernels
from mecore._inference.blocks import Block, Workers, blocks_of
from mecore._inference.equation import BlockSums, Sums
from mecore._kernels import arguments
from mecore._kernels.arguments import Predictors
from mecore._methods.outcome.regression import Regression, moment_slots
from mecore._methods.recs.operators import Group
from mecore._methods.recs.penalty import Spectrum
from mecore._types import Floats, Indices

_BLOCK_ROWS = 8192
_MOST_CELLS = 1024  # each side of zero, for the true values' part of the predictor
_DENSE_UP_TO = 256


def predictor_step(family: int) -> float:
    """A spacing at which eight points interpolate the score to 1e-7; zero if any does."""
    if family == arguments.GAUSSIAN:
        return 0.0
    return 0.1 if family in (arguments.CLOGLOG, arguments.INVERSE_GAUSSIAN) else 0.2


class _Outcomes(NamedTuple):
    """Each row's likelihood is a sum of ``loads`` times those of the standard ``outcomes``, with
    ``shift`` taken off its predictor."""

    outcomes: list[tuple[float, float]]
    loads: list[Floats]
    shift: Floats | float


def _standard_outcomes(rows: Predictors) -> _Outcomes:
    y, trials = rows.outcome, rows.trials
    if rows.family == arguments.GAUSSIAN:
        return _Outcomes([(0, 1)], [trials], y)
    if rows.family in (arguments.GAMMA, arguments.INVERSE_GAUSSIAN):
        return _Outcomes([(1, 1)], [trials if rows.family == arguments.GAMMA else 1 / y], np.log(y))
    if rows.family in (arguments.PROBIT, arguments.CLOGLOG):
        return _Outcomes([(1, 1), (0, 1)], [y, trials - y], 0.0)
    if rows.family == arguments.NEGATIVE_BINOMIAL:
        return _Outcomes([(1, 0), (0, 1)], [y, trials], 0.0)
    # A canonical score is linear in the part that holds y, so that part needs no correction.
    return _Outcomes([(0, 1)], [trials], 0.0)


class _Measure(NamedTuple):
    """Weights on the predictor's lattice from cell ``first`` on, as ``along_predictor`` gives."""

    weights: Floats
    first: int


@dataclass(frozen=True)
class Term:
    """The correction for some of the variables: one group's, or the product of two groups'."""

    variables: list[int]
    groups: list[Group]

    def centred(self, rows: Predictors) -> tuple[Floats, Floats]:
        """The rows' readings on the kernels' axes, and their predictors with those at zero."""
        centre, scale = self.axes
        distance = rows.features[self.variables] - centre[:, None]
        eta = rows.eta - rows.slopes[self.variables, 0] @ distance
        return distance / scale[:, None], eta - _standard_outcomes(rows).shift

    @property
    def axes(self) -> tuple[Floats, Floats]:
        centre, scale = np.concatenate([group.grid.axes for group in self.groups], axis=1)
        return centre, scale


class _Cells:
    """The cells of the predictor's lattice that the rows of one term need."""

    def __init__(self, regression: Regression, theta: Floats, term: Term, workers: Workers) -> None:
        def over_blocks(function: Callable[[Floats], Floats]) -> Floats:
            def visit(block: Block) -> Floats:
                return function(term.centred(regression.predictors(theta, block))[1])

            return np.concatenate(list(workers.map(visit, _blocks(regression))))

        ends = over_blocks(lambda eta: np.array([eta.min(), eta.max()]))
        low, high = ends.min(), ends.max()
        self.example = regression.predictors(theta, Block(0, 1))
        self.slopes = self.example.slopes[term.variables, 0] * term.axes[1]
        reach = high - low + abs(low) * 1e-6 + 8 * np.abs(self.slopes).sum()
        self.step = predictor_step(self.example.family) or reach / 8 or 1.0
        if high - low < _DENSE_UP_TO * self.step:
            self.cells = np.arange(np.floor(low / self.step) - 3, np.floor(high / self.step) + 5)
        else:
            occupied = np.unique(over_blocks(lambda eta: np.unique(np.floor(eta / self.step))))
            self.cells = np.unique(occupied[:, None] + np.arange(-3, 5))

    def place(self, eta: Floats) -> Floats:
        place = eta / self.step
        if self.cells[-1] - self.cells[0] < len(self.cells):
            return place - self.cells[0]
        below = np.floor(place)
        return np.searchsorted(self.cells, below) + (place - below)

    def measure(self, group: Group, slopes: Floats, g: int) -> _Measure:
        operators, per_unit = group.common.operators, slopes / self.step
        centres = operators.outer @ per_unit
        widest = np.abs(operators.sd).max(axis=(0, 1)) * per_unit
        reach = np.abs(operators.inner_nodes) @ np.abs(widest)
        ends = centres.min() - reach.max(), centres.max() + reach.max()
        low, high = np.floor(np.clip(ends, -_MOST_CELLS, _MOST_CELLS)).astype(int).tolist()
        weights = _kernels.lattices.along_predictor(operators, g, per_unit, 3 - low, high - low + 8)
        return _Measure(weights, low - 3)

    def terms(self, first: int, size: int) -> list[Floats]:
        """For each standard outcome, the likelihood's terms by (term, true values' cell, cell)."""
        eta = (self.step * np.add.outer(first + np.arange(size), self.cells)).ravel()
        rows, found = self.example, []
        for outcome in _standard_outcomes(rows).outcomes:
            y, trials = (np.full(len(eta), float(value)) for value in outcome)
            values = _kernels.glm.terms(rows.family, rows.dispersion, y, trials, eta)
            found.append(values.reshape(3, size, -1))
        return found


class _Table:
    def __init__(self, term: Term, projections: Sequence[Floats], cells: _Cells) -> None:
        self._term, self._cells = term, cells
        measures, start = [], 0
        for group, projection in zip(term.groups, projections, strict=True):
            slopes = cells.slopes[start : start + len(group.error.models)]
            start += len(slopes)
            weights = []
            for g, matrix in enumerate(projection):
                by_node, first = cells.measure(group, slopes, g)
                weights.append(np.tensordot(matrix, by_node, 1))
            measures.append(_Measure(np.concatenate(weights), first))
        measure, first = measures[0] if len(measures) == 1 else _convolve(*measures)

        size = len(term.variables)
        by_degree = np.array([a * (a + 1) // 2 for a in range(size + 1)])
        curvature, square = moment_slots(size)
        products = [by_degree, np.arange(measure.shape[1]), by_degree[:1]]
        slots = [range(size + 1), curvature[np.tril_indices(size + 1)], [square]]
        self._entries: list[tuple[int, int]] = []  # a standard outcome, and a slot
        parts = []
        for outcome, terms in enumerate(cells.terms(first, measure.shape[2])):
            for values, its_products, its_slots in zip(terms, products, slots, strict=True):
                if values.any():
                    chosen = measure[:, its_products]
                    parts.append(
                        (chosen.reshape(-1, len(values)) @ values).reshape(*chosen.shape[:2], -1)
                    )
                    self._entries += [(outcome, slot) for slot in its_slots]
        self._table = np.ascontiguousarray(np.concatenate(parts, axis=1).transpose(0, 2, 1))

    def add_to(self, moments: Floats, rows: Predictors, block: Block) -> None:
        term, size = self._term, len(self._term.variables)
        own, eta = term.centred(rows)
        readings, factors = list(rows.features[term.variables]), []
        for group in term.groups:
            its_readings = [readings.pop(0) for _ in group.error.models]
            factors += group.common.factors(block) + group.grid.factors(its_readings)
        values = _kernels.mixing.look_up(factors, self._table, self._cells.place(eta))
        curvature, square = moment_slots(size)
        about_zero, loads = np.zeros((square + 1, len(eta))), _standard_outcomes(rows).loads
        for (outcome, slot), row in zip(self._entries, values, strict=True):
            about_zero[slot] += loads[outcome] * row

        # From powers of x on the kernels' axes to powers of its distance from the reading.
        all_curvature, all_square = moment_slots(len(rows.features))
        places, scale = [0, *(variable + 1 for variable in term.variables)], term.axes[1]
        moments[0] += about_zero[0]
        moments[all_square] += about_zero[square]
        moments[all_curvature[0, 0]] += about_zero[curvature[0, 0]]
        single = about_zero[curvature[0, 1:]] - own * about_zero[curvature[0, 0]]
        for a in range(size):
            moments[places[a + 1]] += scale[a] * (about_zero[a + 1] - own[a] * about_zero[0])
            moments[all_curvature[0, places[a + 1]]] += scale[a] * single[a]
            for b in range(a + 1):
                paired = (
                    about_zero[curvature[a + 1, b + 1]] - own[a] * about_zero[curvature[0, b + 1]]
                )
                paired -= own[b] * single[a]
                moments[all_curvature[places[a + 1], places[b + 1]]] += scale[a] * scale[b] * paired


def _convolve(first: _Measure, second: _Measure) -> _Measure:
    """The measure of two variables from that of each."""
    size = first.weights.shape[2]
    padded = np.pad(second.weights, [(0, 0), (0, 0), (size - 1, size - 1)])
    shifted = sliding_window_view(padded, size, axis=2)[..., ::-1]
    powers = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]
    parts = [np.tensordot(first.weights[:, a], shifted[:, b], (1, 2)) for a, b in powers]
    weights = np.stack(parts, axis=2)
    return _Measure(weights.reshape(-1, *weights.shape[2:]), first.first + second.first)


def _blocks(regression: Regression) -> list[Block]:
    return blocks_of(regression.study.units.n_rows, _BLOCK_ROWS)


@dataclass(frozen=True)
class TabulatedEquation:
    regression: Regression
    terms: Sequence[tuple[Term, Sequence[Floats]]]  # each with its groups' projections
    workers: Workers

    @property
    def blocks(self) -> list[Block]:
        return _blocks(self.regression)

    @np.errstate(all="ignore")
    def at(self, theta: Floats) -> BlockSums:
        regression = self.regression
        tables = [
            _Table(term, projections, _Cells(regression, theta, term, self.workers))
            for term, projections in self.terms
        ]

        @np.errstate(all="ignore")
        def block_sums(block: Block, out: Floats | None) -> Sums:
            rows = regression.predictors(theta, block)
            moments = np.zeros((moment_slots(len(rows.features))[1] + 1, len(rows.eta)))
            for table in tables:
                table.add_to(moments, rows, block)
            return regression.moment_sums(theta, block, moments, out)

        return block_sums


@np.errstate(all="ignore")
def gcv_criterion(regression: Regression, group: Group, theta: Floats, workers: Workers) -> Floats:
    """The rows are binned on the lattice, as Delta's energy is smooth in the predictor."""
    size, rows, given = len(group.error.models), regression.design.rows, group.common
    term = Term(list(range(size)), [group])
    cells, exact = _Cells(regression, theta, term, workers), ~regression.study.terms.on_truth

    def loads_of(block: Block) -> Floats:
        at_rows = regression.predictors(theta, block)
        loads = np.array(_standard_outcomes(at_rows).loads)
        pairs = (loads[:, None] * loads).reshape(-1, loads.shape[1])
        pairs *= 1 if rows.weights is None else np.abs(rows.weights[block.rows])
        # The scores of the exact columns are all multiples of one function.
        norm = sum(
            ((rows.columns[j][block.rows] - rows.centre[j]) / rows.scale[j]) ** 2
            for j in np.flatnonzero(exact)
        )
        place, operator = cells.place(term.centred(at_rows)[1]), given.nearest(block)
        both = np.concatenate([pairs * norm, pairs])
        return _kernels.gcv.bin_loads(
            place, both, operator.astype(np.float64), len(given.images), len(cells.cells)
        )

    binned = workers.sum(loads_of, _blocks(regression))
    n_outcomes = len(_standard_outcomes(cells.example).outcomes)
    binned = binned.reshape(2, n_outcomes, n_outcomes, *binned.shape[1:])[[0] + [1] * size]
    spectrum = Spectrum(given.images, group.grid.weights)
    by_degree: Indices = np.array([a * (a + 1) // 2 for a in range(size + 1)])
    energies, scores = np.zeros((len(given.images), given.images.shape[1] + 1)), None
    for g in range(len(energies)):
        by_node, first = cells.measure(group, cells.slopes, g)
        if scores is None:
            scores = np.array([terms[0] for terms in cells.terms(first, by_node.shape[2])])
        errors = np.tensordot(scores, by_node[:, by_degree], (1, 2)).transpose(0, 3, 1, 2)
        along, rest = spectrum.split(g, errors)
        energies[g, :-1] = np.einsum("acdp,capm,dapm->m", binned[:, :, :, g], along, along)
        energies[g, -1] = np.einsum("acdp,capk,dapk->", binned[:, :, :, g], rest, rest)
    return spectrum.criterion(energies)
