"""Simulation studies: to check a method, or to plan the replicates and validation of a study."""

from mecore.simulate._efficiency import relative_efficiency
from mecore.simulate._planning import plan
from mecore.simulate._published import scenario, scenario_names
from mecore.simulate._runner import study
from mecore.simulate._scenario import Scenario

__all__ = ["Scenario", "plan", "relative_efficiency", "scenario", "scenario_names", "study"]
