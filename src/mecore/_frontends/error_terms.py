"""Tie the terms of a `Linear` to the data."""

from collections.abc import Mapping

import numpy as np

from mecore._frontends.model import Matrix, RightHandSide
from mecore._frontends.values import Levels, Values, as_numbers
from mecore._measurement.specs import Linear
from mecore._study import Terms
from mecore._types import Column


def fit_terms(
    role: str,
    linear: Linear,
    side: RightHandSide,
    name: str,
    exact: Mapping[str, Values],
    readings: Column,
) -> Matrix:
    """The main rows set the factor levels, and the state of transforms such as ``center``."""
    values = {**exact, name: readings.astype(np.float64)}
    matrix = side.matrix(values)
    what = f"The {role} of the measurement of {name!r}"
    if linear.coef is not None and len(linear.coef) != len(matrix.names):
        raise ValueError(
            f"{what} has the {len(matrix.names)} terms {list(matrix.names)}, but coef has "
            f"{len(linear.coef)} values."
        )
    with_truth = [j for j, uses in enumerate(matrix.uses) if name in uses]
    if role == "mean" and with_truth != [matrix.plain.get(name)]:
        raise ValueError(
            f"{what} must contain {name!r} once and by itself, as in Linear({name!r}); its terms "
            f"are {list(matrix.names)}."
        )
    for term, column, uses in zip(matrix.names, matrix.columns, matrix.uses, strict=True):
        if name not in uses and not np.isfinite(column).all():
            raise ValueError(f"{what} has the term {term!r}, which is undefined in some rows.")

    for row in {0, len(readings) // 2, len(readings) - 1}:
        twice = np.array([row, row])
        alone = matrix.build({key: column[twice] for key, column in values.items()})[0]
        among_all = [column[row] for column in matrix.columns]
        if not np.allclose(alone, among_all, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise ValueError(
                f"{what} has terms ({linear.terms}) whose value in one row depends on the other "
                "rows. Put a number in place of a mean or another summary."
            )
    return matrix


def tie_terms(matrix: Matrix, name: str, exact: Mapping[str, Values]) -> Terms:
    patterns = (
        values.codes.astype(np.float64) if isinstance(values, Levels) else as_numbers(values, key)
        for key, values in exact.items()
    )
    return Terms(
        matrix.names,
        np.array([name in uses for uses in matrix.uses]),
        np.array([bool(uses - {name}) for uses in matrix.uses]),
        name,
        exact,
        tuple(patterns),
        matrix.build,
    )
