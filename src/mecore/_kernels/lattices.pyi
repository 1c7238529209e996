from mecore._kernels.arguments import Operators
from mecore._types import Floats, Indices

def along_predictor(
    operator_record: Operators,
    g: int,
    per_unit: Floats,
    origin: float,
    functions: Floats,
    entries: Indices,
    length: int,
) -> Floats: ...
def along_axes(
    operator_record: Operators, g: int, scale: float, step: float, first: Indices, sizes: Indices
) -> Floats: ...
