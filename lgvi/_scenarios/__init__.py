"""Scenarios, the TOML files that describe a run. They are data, and nothing in them is executed.

docs/scenarios.md specifies the format.
"""

from .rendering import rendered
from .scenario import Scenario
from .source import parsed, read_scenario

__all__ = ["Scenario", "parsed", "read_scenario", "rendered"]
