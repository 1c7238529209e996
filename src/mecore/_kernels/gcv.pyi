from mecore._kernels.arguments import Operators, Rows
from mecore._types import Floats

def spectral_energies(
    row_record: Rows,
    theta: Floats,
    operator_record: Operators,
    root_weights: Floats,
    directions: Floats,
    position: Floats | None,
    start: int,
    stop: int,
) -> Floats: ...
