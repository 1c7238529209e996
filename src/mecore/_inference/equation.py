"""What a method must supply to use the solver and the sandwich."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from mecore._inference.blocks import Block, Workers
from mecore._types import Floats


class Sums(NamedTuple):
    """Weighted sums over rows."""

    score: Floats
    jacobian: Floats  # minus the derivative of the score
    squares: float  # squared residuals, in a family with a dispersion

    def plus(self, other: "Sums") -> "Sums":
        return Sums(
            self.score + other.score, self.jacobian + other.jacobian, self.squares + other.squares
        )


# Given a buffer, it also writes there the unweighted scores, one column per row of the block.
BlockSums: TypeAlias = Callable[[Block, Floats | None], Sums]


class Equation(Protocol):
    """An estimating equation that is a sum over blocks of rows."""

    @property
    def blocks(self) -> Sequence[Block]: ...

    def at(self, theta: Floats) -> BlockSums:
        """Do the work that all blocks share. The result may be called from several threads."""
        ...


def evaluate(equation: Equation, theta: Floats, workers: Workers) -> Sums:
    block_sums = equation.at(theta)
    results = workers.map(lambda block: block_sums(block, None), equation.blocks)
    total = next(results)
    for sums in results:
        total = total.plus(sums)
    return total
