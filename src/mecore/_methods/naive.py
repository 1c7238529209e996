"""The fit that takes measurements for true values."""

from dataclasses import dataclass, replace

import numpy as np

from mecore._inference.batches import BatchRefits, counted, solve_each
from mecore._inference.blocks import Workers
from mecore._inference.sandwich import sandwich
from mecore._inference.seeds import Seed
from mecore._methods.base import Estimate, Method
from mecore._methods.outcome.design import Design, standardise
from mecore._methods.outcome.dispersion import warn_if_poisson
from mecore._methods.outcome.equations import PlainEquation
from mecore._methods.outcome.likelihood import in_user_units, maximum_likelihood
from mecore._study import Study
from mecore._types import Floats
from mecore.families import Gaussian


@dataclass(frozen=True)
class Naive(Method):
    """Ignore the error: maximum likelihood on each row's mean reading, with robust errors.

    Examples
    --------
    >>> import mecore as me
    >>> errors = {"sbp": me.Additive(["sbp1", "sbp2", "sbp3"])}
    >>> data = me.datasets.load_nhanes().dropna(subset=["sbp1", "dbp1"])
    >>> me.fit("dbp1 ~ sbp", data, errors=errors, method=me.Naive()).method
    'naive'
    """

    _name = "naive"

    def _fit(self, study: Study, workers: Workers, rng: Seed) -> Estimate:
        estimate = fit_naive(standardise(study, workers), study, workers)[2]
        warn_if_poisson(study, estimate.scale)
        return estimate

    def _batch_refits(self, study: Study) -> BatchRefits | None:
        n_rows, width = study.units.n_rows, len(study.columns)
        if (
            not isinstance(study.family, Gaussian)
            or study.units.weights is not None
            or n_rows * width**2 > 2**24
        ):
            return None
        design = standardise(study, Workers(), columns=study.naive_columns)
        columns = (np.array(design.rows.columns) - design.rows.centre[:, None]) / design.rows.scale[
            :, None
        ]
        y = study.outcome.values - (0 if study.offset is None else study.offset)
        products = columns[:, None] * np.vstack([columns, y])

        @np.errstate(all="ignore")
        def refits(counts: Floats, external: Floats | None) -> Floats:
            sums = counted(counts, products)
            return solve_each(sums[..., :-1], sums[..., -1]) @ design.to_user.T

        return refits


def fit_naive(design: Design, study: Study, workers: Workers) -> tuple[Floats, Design, Estimate]:
    """The estimate, after its coefficients and design for a correction to start from."""
    theta, design = maximum_likelihood(design, study, workers)
    if study.naive_columns:
        plain = replace(study, columns=study.naive_columns, naive_columns=())
        return theta, design, fit_naive(standardise(plain, workers), plain, workers)[2]
    root = sandwich(PlainEquation(design), theta, study.units, workers)
    return root.theta, design, Estimate(Naive._name, *in_user_units(design, study, root))
