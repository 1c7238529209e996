"""The exact corrected scores for additive error."""

from mecore._methods.exact.method import CorrectedScore, obstacle

__all__ = ["CorrectedScore", "obstacle"]
