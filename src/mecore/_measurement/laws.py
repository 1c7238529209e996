"""The shapes that an error can have, each with mean 0 and variance 1."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_laguerre, roots_legendre

from mecore._measurement.rules import Rule, even_rule, gauss_rule, mean_of, standardised
from mecore._types import Floats

_TITLES = {"normal": "normal", "laplace": "Laplace", "modchi": "modified chi-square"}
_NORMAL_SCORES = np.linspace(-7, 7, 1400)


class Law(Protocol):
    @property
    def title(self) -> str: ...

    def rule(self, n_nodes: int, even: bool, count: int) -> Rule:
        """At most ``n_nodes`` nodes for the standardised mean of ``count`` errors."""
        ...


@dataclass(frozen=True)
class DiscreteLaw:
    """Any law, as many weighted points."""

    title: str
    atoms: Rule

    def rule(self, n_nodes: int, even: bool, count: int) -> Rule:
        return (even_rule if even else gauss_rule)(mean_of(self.atoms, count), n_nodes)


@dataclass(frozen=True)
class NamedLaw:
    """A law with a published rule."""

    name: str

    @property
    def title(self) -> str:
        return _TITLES[self.name]

    def rule(self, n_nodes: int, even: bool, count: int) -> Rule:
        return _named_rule(self.name, n_nodes, even, 1 if self.name == "normal" else count)


def check_law(law: Any) -> None:
    if isinstance(law, str):
        if law not in (*_TITLES, "empirical"):
            raise ValueError(
                f"Unknown law {law!r}. Use one of {[*_TITLES, 'empirical']} "
                "or a SciPy distribution."
            )
        return
    if not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(f"law must be a name or a SciPy distribution, not {law!r}.")
    try:
        variance = law.var() if hasattr(law, "var") else law.variance()
    except TypeError as error:
        raise TypeError("Give the law its shape parameters, as in scipy.stats.t(5).") from error
    if np.ndim(variance) != 0 or not 0 < variance < np.inf:
        raise ValueError(f"The error's law must have one finite variance, not {variance}.")


def known_law(law: Any) -> Law:
    if isinstance(law, str):
        return NamedLaw(law)
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    title = getattr(getattr(law, "dist", law), "name", type(law).__name__)
    shapes = [*map(str, getattr(law, "args", ()))]
    shapes += [f"{key}={value}" for key, value in getattr(law, "kwds", {}).items()]
    title += f"({', '.join(shapes)})" if shapes else ""
    return DiscreteLaw(title, _atoms_at_scores(quantile(ndtr(_NORMAL_SCORES))))


@cache
def normal_rule(n_nodes: int) -> Rule:
    nodes, weights = roots_hermitenorm(n_nodes)
    return Rule(nodes, weights / weights.sum())


@lru_cache(maxsize=256)
def _named_rule(name: str, n_nodes: int, even: bool, count: int) -> Rule:
    if even or count > 1:
        return DiscreteLaw(name, _named_atoms(name)).rule(n_nodes, even, count)
    if name == "normal":
        return normal_rule(n_nodes)
    if name == "laplace":
        nodes, weights = roots_laguerre(n_nodes // 2)
        return standardised(np.concatenate([-nodes, nodes]), np.tile(weights, 2))
    return _modified_chi_square(n_nodes)


def _named_atoms(name: str) -> Rule:
    if name == "normal":
        return _atoms_at_scores(_NORMAL_SCORES)
    if name == "laplace":
        tail = 2 * ndtr(-np.abs(_NORMAL_SCORES))
        return _atoms_at_scores(-np.sign(_NORMAL_SCORES) * np.log(tail))
    return _modified_chi_square(400)


def _modified_chi_square(n_nodes: int) -> Rule:
    """The square of a standard normal, given that the square is at most 5."""
    nodes, weights = roots_legendre(n_nodes)
    squares = 5 * ((nodes + 1) / 2) ** 2
    return standardised(squares, weights * np.exp(-squares / 2))


def _atoms_at_scores(quantiles: Floats) -> Rule:
    # Some of SciPy's quantile functions give up far out in a tail.
    usable = np.isfinite(quantiles)
    if not usable[np.abs(_NORMAL_SCORES) < 4].all():
        raise ValueError("The quantile function of the error's law returns NaN or infinity.")
    return standardised(quantiles[usable], np.exp(-(_NORMAL_SCORES[usable] ** 2) / 2))
