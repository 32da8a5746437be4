"""What a plugin may offer, and how the installed ones are found and asked."""

import os
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, NamedTuple

import pluggy

from .._errors import suggestion
from .._mechanics import Force, Model
from .._rules import DiscreteLagrangian
from ..typing import Given
from .views import Views

Complain = Callable[[str], None]

_hookspec = pluggy.HookspecMarker("lgvi")


class _Hooks:
    @_hookspec
    def lgvi_register_models(self) -> Mapping[str, object] | None:
        """Give `Model` subclasses by name."""

    @_hookspec
    def lgvi_register_forces(self) -> Mapping[str, object] | None:
        """Give `Force` subclasses by name."""

    @_hookspec
    def lgvi_register_rules(self) -> Mapping[str, object] | None:
        """Give `DiscreteLagrangian` instances by name."""

    @_hookspec
    def lgvi_register_scenarios(self) -> Mapping[str, object] | None:
        """Give the paths of TOML files by name."""

    @_hookspec
    def lgvi_register_views(self) -> Mapping[str, object] | None:
        """Give `Views` by the name of their model."""


def _is_file(value: object) -> bool:
    path = Path(value) if isinstance(value, str | os.PathLike) else value
    return isinstance(path, Traversable) and path.is_file()


KINDS: dict[str, tuple[str, Callable[[Given], bool]]] = {
    "model": ("a Model subclass", lambda x: isinstance(x, type) and issubclass(x, Model)),
    "force": ("a Force subclass", lambda x: isinstance(x, type) and issubclass(x, Force)),
    "rule": ("a DiscreteLagrangian instance", lambda x: isinstance(x, DiscreteLagrangian)),
    "scenario": ("the path of an existing file", _is_file),
    "view": ("a Views instance", lambda x: isinstance(x, Views)),
}
_HOOKS = [f"lgvi_register_{kind}s" for kind in KINDS]


class Entry(NamedTuple):
    name: str
    value: Any
    plugin: str


def installed(complain: Complain) -> list[tuple[str, metadata.EntryPoint]]:
    """Each plugin's entry point, after the name by which users know it."""
    try:
        points = [(point, point.dist) for point in metadata.entry_points(group="lgvi")]
    except Exception:  # one package's bad line, in any group, ends the search of them all
        packages = {_name_of(package): package for package in reversed([*metadata.distributions()])}
        points = [(point, x) for x in packages.values() for point in _points_of(x, complain)]
    points.sort(key=lambda pair: pair[0].name)
    return [(f"{x.name} ({_name_of(package)})" if package else x.name, x) for x, package in points]


def _name_of(package: metadata.Distribution) -> str:
    try:
        return str(package.name)
    except Exception:
        return "a package with damaged metadata"


def _points_of(package: metadata.Distribution, complain: Complain) -> Iterator[metadata.EntryPoint]:
    try:
        text, section = package.read_text("entry_points.txt") or "", ""
    except (OSError, ValueError) as error:
        complain(f"The entry points of {_name_of(package)} cannot be read: {error}")
        return
    for line in map(str.strip, text.splitlines()):
        name, _, value = map(str.strip, line.partition("="))
        if line.startswith("["):
            section = line
        elif section == "[lgvi]" and line and not line.startswith("#"):
            if metadata.EntryPoint.pattern.match(value):
                yield metadata.EntryPoint(name, value, "lgvi")
            else:
                complain(
                    f"The plugin {_name_of(package)} has the entry point {line!r}, which is left "
                    "out. Write it as name = module."
                )


def offers(plugin: object, source: str, kind: str, complain: Complain) -> Iterator[Entry]:
    manager = pluggy.PluginManager("lgvi")
    manager.add_hookspecs(_Hooks)
    manager.register(plugin, source)
    for name in dir(plugin):
        marked = manager.parse_hookimpl_opts(plugin, name)
        hook = (marked and marked.get("specname")) or name
        looks_like_hook = name.startswith("lgvi_") and callable(getattr(plugin, name))
        if marked and marked.get("optionalhook"):  # for a later lgvi, or for another plugin
            continue
        if hook not in _HOOKS and (marked is not None or looks_like_hook):
            complain(f"The plugin {source} has the unknown hook {hook}. {suggestion(hook, _HOOKS)}")
        elif hook in _HOOKS and marked is None:
            complain(
                f"The plugin {source} defines {hook} without @lgvi.hookimpl, so it is not used."
            )
    hook, (need, is_right) = f"lgvi_register_{kind}s", KINDS[kind]
    for offer in getattr(manager.hook, hook)():
        if not isinstance(offer, dict) or not all(isinstance(name, str) for name in offer):
            raise TypeError(f"{hook} must return a dict by name")
        for name, value in offer.items():
            if is_right(value):
                yield Entry(name, value, source)
            else:
                complain(f"The plugin {source} must give {need} for {name!r}. Got {value!r}.")
