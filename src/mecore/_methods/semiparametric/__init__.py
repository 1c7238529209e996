"""The semiparametric estimator of Tsiatis and Ma (2004) and Yi et al. (2015)."""

from mecore._methods.semiparametric.method import Semiparametric, is_convenient

__all__ = ["Semiparametric", "is_convenient"]
