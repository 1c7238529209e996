"""From the ``method`` argument to a method."""

from mecore._methods.base import Method
from mecore._methods.exact import CorrectedScore, obstacle
from mecore._methods.naive import Naive
from mecore._methods.recs import RECS
from mecore._study import Study

_BY_NAME = {method._name: method for method in (Naive(), RECS(), CorrectedScore())}


def resolve(method: object) -> Method | None:
    if isinstance(method, str):
        if method.lower() not in _BY_NAME:
            raise ValueError(f"Unknown method {method!r}. The methods are {list(_BY_NAME)}.")
        return _BY_NAME[method.lower()]
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be a name or an object such as me.RECS(), not {method!r}.")
    return method


def default_for(study: Study) -> tuple[Method, str]:
    """The method, and the reason for it."""
    if reason := obstacle(study):
        return RECS(), f"the default, as there is no exact corrected score {reason}"
    return CorrectedScore(), "the default, as an exact corrected score exists for this model"
