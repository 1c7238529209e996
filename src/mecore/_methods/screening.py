"""The exposures of a screen that the kernel can fit whole, many at a call."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from mecore import _kernels
from mecore._kernels.arguments import Rules
from mecore._measurement.outliers import have_outliers
from mecore._measurement.specs import Additive, ErrorSpec
from mecore._methods.base import Method
from mecore._methods.exact import CorrectedScore
from mecore._methods.recs import RECS
from mecore._methods.recs.single import whole_rules
from mecore._methods.recs.sizes import Options, resolve_sizes
from mecore._methods.whole import has_plain_rows
from mecore._study import Study
from mecore.families import Binomial


def screen_whole(
    study: Study, columns: Sequence[Any], specs: Sequence[ErrorSpec], method: Method | None
) -> list[tuple[float, float] | None]:
    """Each one's estimate and standard error; None for those that need the general path.

    The exposure takes the place of the study's last column.
    """
    found: list[tuple[float, float] | None] = [None] * len(columns)
    groups = defaultdict(list)
    n_all = study.units.n_rows if study.kept is None else len(study.kept)
    for k, spec in enumerate(specs if has_plain_rows(study) else ()):
        if isinstance(spec, Additive) and _is_plain(spec):
            values = np.asarray(columns[k])
            if (
                values.dtype.kind in "fiu"
                and values.shape == (n_all,)
                and not np.ma.isMA(columns[k])
            ):
                groups[spec.law, spec.reliability is not None].append((k, spec, values))
    for (law, by_reliability), members in groups.items():
        usable, rules = _rules(study, method, law)
        if not usable:
            continue
        places, its_specs, arrays = zip(*members, strict=True)
        readings = np.array(arrays, np.float64)[
            :, slice(None) if study.kept is None else study.kept
        ]
        influences = None
        if by_reliability:
            with np.errstate(all="ignore"):
                squares = (readings - readings.mean(axis=1, keepdims=True)) ** 2
                squares *= [[1 - spec.reliability] for spec in its_specs]
                variances = squares.mean(axis=1)
                influences = np.ascontiguousarray(
                    (squares - variances[:, None]) / readings.shape[1]
                )
        else:
            variances = np.array(
                [spec.variance if spec.sd is None else spec.sd**2 for spec in its_specs]
            )
        shared = study.columns[1:-1], study.outcome.values, study.outcome.trials, study.offset
        fits = _kernels.whole.fit_each(
            study.family._kernel, *shared, list(readings), variances, influences, rules
        )
        with np.errstate(invalid="ignore"):
            trusted = np.logical_and(fits.succeeded, ~have_outliers(readings))
        for j in np.flatnonzero(trusted).tolist():
            found[places[j]] = fits.params[j, 1, -1], fits.covariances[j, 1, -1, -1] ** 0.5
    return found


def _is_plain(spec: Additive) -> bool:
    stated = any(isinstance(size, float) for size in (spec.sd, spec.variance, spec.reliability))
    others = spec.measured, spec.mean, spec.selection, spec.correlation
    return stated and isinstance(spec.law, str) and all(value is None for value in others)


def _rules(study: Study, method: Method | None, law: str) -> tuple[bool, Rules | None]:
    binomial = isinstance(study.family, Binomial)
    method = method or (RECS() if binomial else CorrectedScore())
    if not isinstance(method, RECS):
        return isinstance(method, CorrectedScore) and law == "normal" and not binomial, None
    options = Options(**vars(method))
    sizes = resolve_sizes(
        options, "spline" if options.wants_splines(study.units.size) else "hermite", 1
    )
    rules = whole_rules(sizes, options.alpha, law)
    return rules is not None, rules
