"""Pseudo, joint and conditional likelihood."""

from mecore._methods.likelihood.method import Likelihood

__all__ = ["Likelihood"]
