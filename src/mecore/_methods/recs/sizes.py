"""The sizes of the basis and of the quadrature rules: defaults, and limits."""

from math import comb
from typing import NamedTuple

MOST_VARIABLES = 5
_SPLINES_FROM = 2000
# The spline's relative bias is 1.5 to 5 times the penalty, so 5 / n keeps it under the SE.
_SPLINE_PENALTY = 5.0
# The variances of several corrections multiply, so their penalty falls only as fast as the SE.
_FOR_SEVERAL = 0.15
# n_basis, n_outer and n_inner, by the number of variables that are corrected jointly.
_USUAL = {
    "hermite": {1: (6, 20, 20), 2: (6, 10, 20), 3: (5, 32, 8), 4: (5, 40, 6), 5: (5, 48, 4)},
    "spline": {1: (16, 71, 48), 2: (12, 36, 24)},
}
_MOST_FUNCTIONS = 512
_MOST_NODES = 2**22


class Options(NamedTuple):
    basis: str
    n_basis: int | None
    n_outer: int | None
    n_inner: int | None
    alpha: float | None

    def wants_splines(self, size: float) -> bool:
        return self.basis == "spline" or (self.basis == "auto" and size >= _SPLINES_FROM)

    def spline_penalty(self, size: float, n_variables: int = 1) -> float:
        least = _SPLINE_PENALTY / size
        return self.alpha or (least if n_variables == 1 else max(least, _FOR_SEVERAL / size**0.5))


class Sizes(NamedTuple):
    basis: str
    n_basis: int
    n_outer: int
    n_inner: int


def resolve_sizes(options: Options, basis: str, n_variables: int) -> Sizes:
    usual_basis, usual_outer, usual_inner = _USUAL[basis][n_variables]
    n_basis = options.n_basis or usual_basis
    n_functions = (
        n_basis**n_variables if n_variables <= 2 else comb(n_basis + n_variables - 1, n_variables)
    )
    # More functions need more nodes to tell them apart.
    enough = 2 * n_basis if n_variables <= 2 else int((4 * n_functions) ** 0.5)
    n_outer = options.n_outer or (
        usual_outer if n_basis <= usual_basis else max(usual_outer, enough)
    )
    n_inner = options.n_inner or (
        usual_inner if n_basis <= usual_basis else max(usual_inner, n_basis)
    )
    if basis == "spline" and n_basis < 4:
        raise ValueError(f"A cubic spline needs n_basis of at least 4, not {n_basis}.")
    n_nodes = n_outer ** min(n_variables, 2) - (n_variables > 2)
    if n_nodes <= n_functions:
        raise ValueError(
            f"n_outer={n_outer} gives {n_nodes} nodes, and that must be more than the "
            f"{n_functions} functions of n_basis={n_basis} with the {basis} basis."
        )
    if n_functions > _MOST_FUNCTIONS or n_nodes * n_inner**n_variables > _MOST_NODES:
        raise ValueError(
            f"With {n_variables} error-prone covariates these options give {n_functions} basis "
            f"functions and {n_nodes * n_inner**n_variables:,} nodes. The limits are "
            f"{_MOST_FUNCTIONS} and {_MOST_NODES:,}: lower n_basis, n_outer or n_inner."
        )
    return Sizes(basis, n_basis, n_outer, n_inner)
