"""The plugin for the tethered spacecraft, its published rule and its scenarios."""

from pathlib import Path

import lgvi

from .published import Published
from .scenarios import scenario_files
from .tether_views import VIEWS
from .tethered_spacecraft import TetheredSpacecraft


@lgvi.hookimpl
def lgvi_register_models() -> dict[str, type[lgvi.Model]]:
    return {"tethered-spacecraft": TetheredSpacecraft}


@lgvi.hookimpl
def lgvi_register_rules() -> dict[str, lgvi.DiscreteLagrangian]:
    return {"published": Published()}


@lgvi.hookimpl
def lgvi_register_scenarios() -> dict[str, Path]:
    return scenario_files("tether-fixed", "tether-release", "tether-tumble")


@lgvi.hookimpl
def lgvi_register_views() -> dict[str, lgvi.Views]:
    return {"tethered-spacecraft": VIEWS}
