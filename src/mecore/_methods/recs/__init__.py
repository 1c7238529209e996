"""The regularized corrected score. docs/recs.md has the mathematics."""

from mecore._methods.recs.method import RECS

__all__ = ["RECS"]
