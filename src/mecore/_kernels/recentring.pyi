from mecore._types import Floats, Indices

def add_moments(
    values: Floats,
    entries: Indices,
    loads: Floats,
    own: Floats,
    scale: Floats,
    features: Indices,
    n_features: int,
    moments_out: Floats,
) -> None: ...
