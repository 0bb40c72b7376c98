"""Scenarios composed from intensities, frailty, history effects and censoring."""

from msbench.scenarios.composed import ComposedScenario

__all__ = ["ComposedScenario"]
