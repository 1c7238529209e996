import numpy as np

from mecore._kernels.arguments import Chain, MixtureModel
from mecore._types import Floats

MIXTURE_SIZE: int

def sweep(
    model: MixtureModel, chain: Chain, generator: np.random.Generator, draws_out: Floats
) -> tuple[int, int]: ...
