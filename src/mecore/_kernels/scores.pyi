from mecore._kernels.arguments import Correction, Rows
from mecore._types import Floats

def score_sums(
    row_record: Rows,
    theta: Floats,
    correction_record: Correction | None,
    start: int,
    stop: int,
    row_scores_out: Floats | None = None,
) -> tuple[Floats, Floats, float]: ...
