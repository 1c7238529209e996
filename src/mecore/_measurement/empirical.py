"""The empirical law: the standardised errors seen in the validated rows."""

from dataclasses import dataclass

import numpy as np

from mecore._measurement.evidence import Evidence
from mecore._measurement.laws import DiscreteLaw
from mecore._measurement.rules import Rule, standardised
from mecore._types import Floats

_FEWEST_ERRORS = 10
_DEGREE = 4


@dataclass(frozen=True)
class EmpiricalLaw:
    """The law is an estimate too, so it gets parameters that the sandwich can account for.

    They tilt the points' weights by orthonormal polynomials, and their estimate is zero. That
    carries the uncertainty of the first four moments into the standard errors.
    """

    atoms: Rule
    polynomials: Floats
    influence: Floats

    def tilted(self, tilt: Floats) -> DiscreteLaw:
        weights = self.atoms.weights * np.exp(self.polynomials @ tilt)
        return DiscreteLaw("empirical", standardised(self.atoms.nodes, weights))


def fit_empirical_law(evidence: Evidence, expected: Floats, variance: Floats) -> EmpiricalLaw:
    """``expected`` and ``variance`` describe one reading of each row of the evidence."""
    width = max(len(source.sample.readings) for source in evidence.sources)
    readings = evidence.gather(
        lambda source: np.column_stack(
            [source.take(column, 0) for column in source.sample.readings]
            + [source.take(None, np.nan)] * (width - len(source.sample.readings))
        )
    )
    row, reading = np.nonzero(~np.isnan(readings) & (evidence.validated & (variance > 0))[:, None])
    errors = (readings[row, reading] - expected[row]) / np.sqrt(variance[row])
    if evidence.copies[row].sum() < _FEWEST_ERRORS or np.ptp(errors) == 0:
        raise ValueError(
            f"law='empirical' needs at least {_FEWEST_ERRORS} readings of {evidence.name!r} whose "
            "true value is known and whose errors differ. Name another law."
        )
    weights = (evidence.weights * evidence.inverse_selection)[row]
    atoms = standardised(errors, weights)

    degree = min(_DEGREE, len(np.unique(atoms.nodes.round(6))) - 1)
    powers = np.vander(atoms.nodes, degree + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(atoms.weights)[:, None], mode="r")
    polynomials = (powers @ np.linalg.inv(triangle))[:, 1:]
    by_row = np.array([np.bincount(row, values, len(readings)) for values in polynomials.T])
    return EmpiricalLaw(atoms, polynomials, by_row * evidence.inverse_selection / weights.sum())
