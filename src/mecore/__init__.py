"""Regression for covariates that were measured with error."""

from mecore import datasets, families, simulate
from mecore._api import fit, fit_arrays
from mecore._exceptions import (
    ConvergenceError,
    DoubtfulFitWarning,
    DroppedRowsWarning,
    MecoreWarning,
)
from mecore._measurement.specs import Additive, Linear
from mecore._methods.exact import CorrectedScore
from mecore._methods.naive import Naive
from mecore._methods.recs import RECS
from mecore._results.result import Result

__all__ = [
    "RECS",
    "Additive",
    "ConvergenceError",
    "CorrectedScore",
    "DoubtfulFitWarning",
    "DroppedRowsWarning",
    "Linear",
    "MecoreWarning",
    "Naive",
    "Result",
    "datasets",
    "families",
    "fit",
    "fit_arrays",
    "simulate",
]


def __getattr__(name: str) -> str:
    # Reading the metadata takes longer than a small fit, so it waits until it is asked for.
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
