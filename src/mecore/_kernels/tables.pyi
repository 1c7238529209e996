from mecore._kernels.arguments import Operators
from mecore._types import Floats

def tabulate(
    family: int,
    beta: float,
    operator_record: Operators,
    projection: Floats,
    points: Floats,
    resampling: Floats,
    table_out: Floats,
    start: int,
    stop: int,
) -> None: ...
