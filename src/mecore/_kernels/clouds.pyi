from mecore._kernels.arguments import Predictors
from mecore._types import Floats, Indices

def moments(at_rows: Predictors, features: Floats, which: Indices, weights: Floats) -> Floats: ...
