"""Serves the import paths of earlier releases from one table, through an import hook.

An old module is built only when a program imports it.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOT = __name__.partition(".")[0]

_DRAWING = {
    "*": "common.drawing",
    "ball": "common.drawing:bounding_cube",
    "box": "common.drawing:inertia_box",
    "two_views": "common.drawing:build_scene",
}
_SCENES = {
    "linkage": "mechanisms.views:scene",
    "orbiting_body": "orbiting_body.views:scene",
    "rigid_body": "rigid_body.views:scene",
    "string_pendulum": "string_pendulum.views:scene",
}
# For each old module, where each of its names is now. "*" takes every public name of a module.
_MODULES: dict[str, dict[str, str]] = {
    "compiling": {"Function": "_compat.removed:Function", "compiled": "_compat.removed:compiled"},
    "drawing": _DRAWING,
    "elastic_string": {
        "MAX_ELEMENTS": "_compat.removed:MAX_ELEMENTS",
        "ReeledString": "_compat.removed:ReeledString",
    },
    "flat_methods": {"*": "_compat.flat_methods"},
    "handover": {
        "*": "common.state_transfer",
        "handed_over": "common.state_transfer:transfer_state",
        "require_same_matter": "common.state_transfer:check_same_masses",
    },
    "locked": {"Locked": "_compat.removed:Locked"},
    "orbits": {"*": "tethered_spacecraft.orbits", "potential": "_compat.removed:potential"},
    "profile": {"*": "parts.profile", "followed": "parts.profile:interpolate_profile"},
    "published": {"*": "tethered_spacecraft.published"},
    "reel": {"Reel": "_compat.removed:ReelModel"},
    "reel_control": {"*": "common.reel_control"},
    "scenarios": {"scenario_files": "_compat.removed:scenario_files"},
    "scenes": _SCENES,
    "string_model": {"*": "common.string_fields", "StringModel": "common.string_model:StringModel"},
    "tether": {"*": "tethered_spacecraft.plugin"},
    "tether_start": {"tether_start": "_compat.removed:tether_start"},
    "tether_views": {"*": "tethered_spacecraft.views"},
    "views": {},
    "views.drawing": _DRAWING,
    "views.scenes": _SCENES,
    "views.tether": {"*": "tethered_spacecraft.views"},
}
_BY_FULL_NAME = {f"{_ROOT}.{name}": names for name, names in _MODULES.items()}


class _OldModuleImporter:
    """The finder and loader, for `sys.meta_path`, of the modules in the table."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _BY_FULL_NAME:
            return None
        return ModuleSpec(name, self, is_package=name == f"{_ROOT}.views")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        for old_name, target in _BY_FULL_NAME[module.__name__].items():
            path, _, name = target.partition(":")
            source = vars(importlib.import_module(f"{_ROOT}.{path}"))
            if old_name == "*":
                vars(module).update({k: x for k, x in source.items() if not k.startswith("_")})
            else:
                setattr(module, old_name, source[name])


def install() -> Callable[[str], ModuleType]:
    """Install the import hook, and return a `__getattr__` for the package.

    That serves programs which reach a module as an attribute because another one imported it.
    """
    # It goes first, or a folder that an upgrade left behind would import as a namespace package.
    sys.meta_path.insert(0, _OldModuleImporter())

    def import_on_access(name: str) -> ModuleType:
        if name not in _MODULES:
            raise AttributeError(f"module {_ROOT!r} has no attribute {name!r}")
        return importlib.import_module(f"{_ROOT}.{name}")

    return import_on_access
