"""The Bayesian mixture model of Richardson et al. (2002)."""

from mecore._methods.bayes.method import Bayes

__all__ = ["Bayes"]
