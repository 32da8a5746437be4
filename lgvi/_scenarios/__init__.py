"""Scenarios: TOML files that describe a run. They are data, and nothing in them is executed."""

from .scenario import Scenario
from .source import read_scenario

__all__ = ["Scenario", "read_scenario"]
