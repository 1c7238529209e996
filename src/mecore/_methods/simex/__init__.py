"""Simulation-extrapolation."""

from mecore._methods.simex.method import SIMEX

__all__ = ["SIMEX"]
