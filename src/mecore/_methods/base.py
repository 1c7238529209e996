"""What every method is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mecore._inference.blocks import Workers
from mecore._measurement.report import ErrorReport
from mecore._study import Study
from mecore._types import Floats


@dataclass(frozen=True)
class Estimate:
    """A fit in the user's units and the order of the study's columns."""

    method: str
    params: Floats
    covariance: Floats
    scale: float
    options: Mapping[str, Any] = field(default_factory=dict)  # as used, with defaults filled in
    errors: tuple[ErrorReport, ...] = ()
    naive: "Estimate | None" = None


class Method:
    _name: ClassVar[str]

    def _fit(self, study: Study, workers: Workers) -> Estimate:
        raise NotImplementedError
