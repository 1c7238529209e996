"""What a fitted correction looks like, for the figures."""

from typing import NamedTuple

import numpy as np

from mecore._inference.blocks import Block, Workers
from mecore._methods.base import Estimate
from mecore._methods.correction import start_by_inverse
from mecore._methods.outcome.regression import Points
from mecore._methods.recs.clouds import Nodes
from mecore._methods.recs.general import make_groups
from mecore._methods.recs.sizes import Options, resolve_sizes
from mecore._study import Study
from mecore._types import Floats


class Match(NamedTuple):
    """One row's score, and the means of its naive and corrected scores, along a true value."""

    variable: str
    term: str
    truths: Floats
    score: Floats
    naive: Floats
    corrected: Floats


def score_match(study: Study, estimate: Estimate, variable: int) -> Match:
    """With several variables, for this one's own correction, with the others at their readings."""
    start = start_by_inverse(study, Workers())
    options = Options(**estimate.options)
    own = study.error_prone[variable]
    part, design = start.levels(start.fitted.error)[0], start.design
    if len(study.error_prone) > 1:
        options = options._replace(n_basis=None, n_outer=None, n_inner=None)
    (group,) = make_groups(
        start, [part], [variable], resolve_sizes(options, options.basis, 1), Workers()
    )
    block = Block(study.typical_row, study.typical_row + 1)
    given = group.own(block)
    nodes = Nodes(given.operators, group.grid.axes)
    points = np.array(
        [np.full(nodes.points.values.shape[1:], float(w[block.start])) for w in part.readings]
    )
    points[variable] = nodes.points.values[0]
    theta = np.linalg.solve(design.to_user, estimate.params - design.params(0 * estimate.params))
    term = (
        -1
        if design.user
        else next(j for j, uses in enumerate(study.terms.uses) if own.name in uses)
    )
    theta = theta.astype(np.float64)
    regression = part.regression.with_dispersion(estimate.scale if design.rows.dispersion else 0.0)
    scores = regression.scores_at(theta, block, Points(points), np.zeros(1, np.intp))[term, 0]
    truths, shortfall = group.grid.true_values[0], nodes.errors(0, scores)
    score = scores.reshape(len(truths), -1)[:, -1]
    added = group.projection(given, estimate.options["alpha"])[0] @ shortfall @ given.images[0]
    low, high = np.quantile(start.readings[variable], [0.002, 0.998])
    shown = (low <= truths) & (truths <= high)
    curves = (
        np.exp(truths) if own.multiplicative else truths,
        score,
        score - shortfall,
        score - shortfall + added,
    )
    return Match(own.name, study.names[term], *(values[shown] for values in curves))
