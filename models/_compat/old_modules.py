"""Serves the import paths of modules that have moved, from one table, through an import hook.

An old module is built only when a program imports it.
"""

import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

_ROOT = __name__.partition(".")[0]

# For each old module, where each of its names is now. "*" takes every public name of a module.
_MODULES: dict[str, dict[str, str]] = {
    "flat_methods": {"*": "_compat.flat_methods"},
    "handover": {
        "*": "common.state_transfer",
        "handed_over": "common.state_transfer:transfer_state",
        "require_same_matter": "common.state_transfer:check_same_masses",
    },
    "orbits": {"*": "tethered_spacecraft.orbits"},
    "profile": {"*": "parts.profile", "followed": "parts.profile:interpolate_profile"},
    "published": {"*": "tethered_spacecraft.published"},
    "reel_control": {"*": "common.reel_control"},
    "scenarios": {"scenario_files": "_compat.old_modules:find_scenario_files"},
    "string_model": {"*": "common.string_fields", "StringModel": "common.string_model:StringModel"},
    "tether": {"*": "tethered_spacecraft.plugin"},
    "tether_start": {"tether_start": "tethered_spacecraft.start:build_start"},
    "views": {name: f"views.{name}" for name in ("drawing", "scenes", "tether")},
    "views.drawing": {
        "*": "common.drawing",
        "ball": "common.drawing:bounding_cube",
        "box": "common.drawing:inertia_box",
        "two_views": "common.drawing:build_scene",
    },
    "views.scenes": {
        "linkage": "mechanisms.views:scene",
        **{x: f"{x}.views:scene" for x in ("orbiting_body", "rigid_body", "string_pendulum")},
    },
    "views.tether": {"*": "tethered_spacecraft.views"},
}
_BY_FULL_NAME = {f"{_ROOT}.{name}": names for name, names in _MODULES.items()}


class _OldModuleImporter(importlib.abc.Loader):
    """The finder and loader, for `sys.meta_path`, of the modules in the table."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_package = name == f"{_ROOT}.views"
        return ModuleSpec(name, self, is_package=is_package) if name in _BY_FULL_NAME else None

    def exec_module(self, module: ModuleType) -> None:
        for old_name, target in _BY_FULL_NAME[module.__name__].items():
            path, _, name = target.partition(":")
            source = importlib.import_module(f"{_ROOT}.{path}")
            if old_name == "*":
                vars(module).update({k: x for k, x in vars(source).items() if k[0] != "_"})
            else:
                setattr(module, old_name, getattr(source, name) if name else source)


def import_on_access(name: str) -> ModuleType:
    """Import an old module that a program reaches as an attribute of the package.

    That used to work without an import, because loading the plugins had imported the module.
    """
    if name not in _MODULES:
        raise AttributeError(f"module {_ROOT!r} has no attribute {name!r}")
    return importlib.import_module(f"{_ROOT}.{name}")


def find_scenario_files(*names: str) -> dict[str, Path]:
    """Return the path of each named scenario, whichever plugin ships it."""
    root = Path(__file__).parents[1]
    files = {path.stem: path for path in root.glob("*/scenarios/*.toml")}
    return {name: files.get(name, root / "scenarios" / f"{name}.toml") for name in names}


# It goes first, or a folder that an upgrade left behind would import as a namespace package.
sys.meta_path.insert(0, _OldModuleImporter())
