"""What every method is given, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

from mecore._inference.batches import BatchRefits
from mecore._inference.blocks import Workers
from mecore._inference.sandwich import Influences
from mecore._inference.seeds import Seed
from mecore._measurement.report import ErrorReport
from mecore._study import Study
from mecore._types import Floats


class Solution(NamedTuple):
    """The fields of an `Estimate` that follow its method."""

    params: Floats
    covariance: Floats | None
    scale: float
    rows: Influences | None = None


@dataclass(frozen=True)
class Estimate:
    """A fit in the user's units and the order of the study's columns."""

    method: str
    params: Floats
    covariance: Floats | None  # None only if a wrapped function gives none
    scale: float
    rows: Influences | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # as used, with defaults filled in
    errors: Sequence[ErrorReport] = ()
    naive: "Estimate | None" = None
    assumptions: tuple[str, ...] = ()
    details: object = None  # what only this method has, such as draws or a curve to plot
    relative_bias: Floats | None = None  # that an approximation leaves, in standard errors


class Method:
    _name: ClassVar[str]
    _uses_external_covariates: ClassVar[bool] = False

    def _fit(self, study: Study, workers: Workers, rng: Seed) -> Estimate:
        raise NotImplementedError

    def _batch_refits(self, study: Study) -> BatchRefits | None:
        """A faster way for the bootstrap, if there is one."""
        return None


def check_choice(name: str, value: object, *allowed: str) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")


def check_count(name: str, value: object, least: int, most: int) -> None:
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
