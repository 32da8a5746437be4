"""Scenarios: TOML files that describe a run. They are data, and nothing in them is executed."""

from .rendering import rendered
from .scenario import Scenario
from .source import parsed, read_scenario

__all__ = ["Scenario", "parsed", "read_scenario", "rendered"]
