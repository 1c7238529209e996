"""Outcome families. ``family="binomial"`` is short for ``family=Binomial()``, and so on."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from mecore._kernels import arguments
from mecore._types import Floats

__all__ = ["Binomial", "Family", "Gaussian", "Poisson"]


class Family:
    """The base class of the families, for type annotations. It is not meant to be subclassed."""

    _name: ClassVar[str]
    _link: ClassVar[str]
    _kernel: ClassVar[int]
    _ratio_name: ClassVar[str | None] = None

    def _mean(self, eta: Floats) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(Family):
    """Linear regression.

    Examples
    --------
    >>> import mecore as me
    >>> me.families.Gaussian()
    Gaussian()
    """

    _name = "gaussian"
    _link = "identity"
    _kernel = arguments.GAUSSIAN

    def _mean(self, eta: Floats) -> Floats:
        return eta


@dataclass(frozen=True)
class Binomial(Family):
    """Logistic regression, of a binary outcome or of successes and failures.

    Examples
    --------
    >>> import mecore as me
    >>> me.families.Binomial()
    Binomial()
    """

    _name = "binomial"
    _link = "logit"
    _kernel = arguments.BINOMIAL
    _ratio_name = "odds ratio"

    def _mean(self, eta: Floats) -> Floats:
        return expit(eta)


@dataclass(frozen=True)
class Poisson(Family):
    """Log-linear regression of counts.

    Examples
    --------
    >>> import mecore as me
    >>> me.families.Poisson()
    Poisson()
    """

    _name = "poisson"
    _link = "log"
    _kernel = arguments.POISSON
    _ratio_name = "rate ratio"

    def _mean(self, eta: Floats) -> Floats:
        return np.exp(eta)


_BY_NAME = {family._name: family for family in (Gaussian(), Binomial(), Poisson())}


def _resolve(family: object) -> Family:
    if isinstance(family, Gaussian | Binomial | Poisson):
        return family
    if not isinstance(family, str):
        raise TypeError(f"family must be a name or an object from me.families, not {family!r}.")
    if family.lower() not in _BY_NAME:
        raise ValueError(f"Unknown family {family!r}. The families are {list(_BY_NAME)}.")
    return _BY_NAME[family.lower()]
