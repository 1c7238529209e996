"""From the ``method`` argument to a method."""

from mecore._methods.base import Method
from mecore._methods.naive import Naive
from mecore._methods.recs import RECS

_BY_NAME = {method._name: method for method in (Naive(), RECS())}


def choose(method: object) -> tuple[Method, str]:
    """The method, and the reason for it."""
    if method is None:
        return RECS(), "the default for additive error"
    if isinstance(method, str):
        if method.lower() not in _BY_NAME:
            raise ValueError(f"Unknown method {method!r}. The methods are {list(_BY_NAME)}.")
        method = _BY_NAME[method.lower()]
    if not isinstance(method, Method):
        raise TypeError(f"method must be a name or an object such as me.RECS(), not {method!r}.")
    return method, "as requested"
