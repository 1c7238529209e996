"""Methods that put a substitute in place of each true value: calibration and reconstruction."""

from mecore._methods.substitution.calibration import Calibration
from mecore._methods.substitution.reconstruction import Reconstruction

__all__ = ["Calibration", "Reconstruction"]
