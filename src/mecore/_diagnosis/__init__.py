"""Is an error model believable? Checks on replicates and validated rows."""

from mecore._diagnosis.diagnosis import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
