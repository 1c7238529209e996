from collections.abc import Sequence

from mecore._kernels.arguments import Predictors
from mecore._types import Floats

def moments(
    at_rows: Predictors, points: Sequence[Floats], weights: Sequence[Floats], step: float
) -> Floats: ...
