from mecore._types import Floats

def step(
    score: Floats, jacobian: Floats, metric: Floats
) -> tuple[Floats, float, Floats] | None: ...
