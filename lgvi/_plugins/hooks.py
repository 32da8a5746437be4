"""The pluggy hooks that a plugin may implement, and the discovery and calling of plugins.

A plugin is a module named by an entry point in the group "lgvi". Its faults are reported through a
callback, so that one faulty plugin does not hide the others.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from importlib.metadata import EntryPoint
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, NamedTuple

import pluggy

from .._errors import suggestion
from .._mechanics import Force, Model
from .._rules import DiscreteLagrangian
from ..typing import Given
from .views import Views

Reporter = Callable[[str], None]

_hookspec = pluggy.HookspecMarker("lgvi")


class _HookSpecs:
    """The specifications of the hooks, which a plugin implements under `@lgvi.hookimpl`.

    Each hook takes no arguments and returns a dict by name. Names match in any letter case, and
    with _ for -.
    """

    @_hookspec
    def lgvi_register_models(self) -> Mapping[str, object] | None:
        """Register models, for `lgvi.get_model` and for the key `model` of a scenario.

        Returns:
            `Model` subclasses, by name.

        Example:
            >>> class Top(lgvi.get_model("rigid-body")):
            ...     mass: float = 0.1
            >>> @lgvi.hookimpl
            ... def lgvi_register_models():
            ...     return {"top": Top}
        """

    @_hookspec
    def lgvi_register_forces(self) -> Mapping[str, object] | None:
        """Register forces, for `lgvi.get_force` and for the [[forces]] of a scenario.

        Returns:
            `Force` subclasses, by name.

        Example:
            >>> class Friction(lgvi.Force):
            ...     def __call__(self, model, t, q, v):
            ...         return -0.1 * v
            >>> @lgvi.hookimpl
            ... def lgvi_register_forces():
            ...     return {"friction": Friction}
        """

    @_hookspec
    def lgvi_register_rules(self) -> Mapping[str, object] | None:
        """Register rules, for the key `rule` of a scenario and for --rule.

        Returns:
            `DiscreteLagrangian` instances, by name.

        Example:
            >>> @lgvi.hookimpl
            ... def lgvi_register_rules():
            ...     return {"midpoint-4": lgvi.Composition(lgvi.Midpoint(), 4)}
        """

    @_hookspec
    def lgvi_register_scenarios(self) -> Mapping[str, object] | None:
        """Register scenarios, for `lgvi run NAME` and the other commands.

        Returns:
            The paths of TOML files, or package resources, by name.

        Example:
            >>> from importlib.resources import files
            >>> @lgvi.hookimpl
            ... def lgvi_register_scenarios():
            ...     return {"sleeping-top": files("my_plugin") / "sleeping-top.toml"}
        """

    @_hookspec
    def lgvi_register_views(self) -> Mapping[str, object] | None:
        """Register how `lgvi.plot` and `lgvi.animate` draw a model and its subclasses.

        Returns:
            `Views`, by the registered name of their model.

        Example:
            >>> def height(figure, run):
            ...     figure.subplots().plot(run.t, run.q[:, 2, 2])
            >>> @lgvi.hookimpl
            ... def lgvi_register_views():
            ...     return {"top": lgvi.Views(panels=[height])}
        """


def _is_file(value: object) -> bool:
    path = Path(value) if isinstance(value, str | os.PathLike) else value
    return isinstance(path, Traversable) and path.is_file()


# For each kind of thing that can be registered: what its value must be, and the test of that
KINDS: dict[str, tuple[str, Callable[[Given], bool]]] = {
    "model": ("a Model subclass", lambda x: isinstance(x, type) and issubclass(x, Model)),
    "force": ("a Force subclass", lambda x: isinstance(x, type) and issubclass(x, Force)),
    "rule": ("a DiscreteLagrangian instance", lambda x: isinstance(x, DiscreteLagrangian)),
    "scenario": ("the path of an existing file", _is_file),
    "view": ("a Views instance", lambda x: isinstance(x, Views)),
}
_HOOKS = [f"lgvi_register_{kind}s" for kind in KINDS]


class Entry(NamedTuple):
    """One registered value, with its name and the name of the plugin that registered it."""

    name: str
    value: Any
    plugin: str


def find_entry_points(report: Reporter) -> list[tuple[str, EntryPoint]]:
    """Return the display name and the entry point of each installed plugin, sorted by name."""
    try:
        points = [(point, point.dist) for point in metadata.entry_points(group="lgvi")]
    except Exception:  # one malformed line, in any package and group, fails the whole search
        packages = {_name_of(package): package for package in reversed([*metadata.distributions()])}
        points = [(point, x) for x in packages.values() for point in _valid_entry_points(x, report)]
    points.sort(key=lambda pair: pair[0].name)
    return [(f"{x.name} ({_name_of(package)})" if package else x.name, x) for x, package in points]


def _name_of(package: metadata.Distribution) -> str:
    try:
        return str(package.name)
    except Exception:
        return "a package with damaged metadata"


def _valid_entry_points(package: metadata.Distribution, report: Reporter) -> Iterator[EntryPoint]:
    """Yield one package's lgvi entry points, reporting and skipping its malformed lines."""
    try:
        text = package.read_text("entry_points.txt") or ""
    except (OSError, ValueError) as error:
        report(f"The entry points of {_name_of(package)} cannot be read: {error}")
        return
    # This is the reader behind `metadata.entry_points`, whose public forms give up on a bad line.
    reader = metadata.Sectioned  # type: ignore[attr-defined]
    for line in (x.value for x in reader.read(text, reader.valid) if x.name == "lgvi"):
        name, _, value = map(str.strip, line.partition("="))
        if EntryPoint.pattern.match(value):
            yield EntryPoint(name, value, "lgvi")
        else:
            fault = f"has the entry point {line!r}, which is left out. Write it as name = module."
            report(f"The plugin {_name_of(package)} {fault}")


def collect_entries(plugin: object, source: str, kind: str, report: Reporter) -> Iterator[Entry]:
    """Call the plugin's hook for this kind, and yield the valid entries that it returns.

    Invalid entries, and hooks that are misspelt or lack `@lgvi.hookimpl`, go to `report`. `source`
    is the plugin's display name.
    """
    manager = pluggy.PluginManager("lgvi")
    manager.add_hookspecs(_HookSpecs)
    manager.register(plugin, source)
    for name in dir(plugin):
        marked = manager.parse_hookimpl_opts(plugin, name)
        hook = (marked and marked.get("specname")) or name
        looks_like_hook = name.startswith("lgvi_") and callable(getattr(plugin, name))
        if marked and marked.get("optionalhook"):  # for a later lgvi, or for another plugin
            continue
        if hook not in _HOOKS and (marked is not None or looks_like_hook):
            report(f"The plugin {source} has the unknown hook {hook}. {suggestion(hook, _HOOKS)}")
        elif hook in _HOOKS and marked is None:
            report(f"The plugin {source} defines {hook} without @lgvi.hookimpl, so it is not used.")
    hook, (requirement, is_valid) = f"lgvi_register_{kind}s", KINDS[kind]
    for result in getattr(manager.hook, hook)():
        if not isinstance(result, dict) or not all(isinstance(name, str) for name in result):
            raise TypeError(f"{hook} must return a dict by name")
        for name, value in result.items():
            if is_valid(value):
                yield Entry(name, value, source)
            else:
                report(f"The plugin {source} must give {requirement} for {name!r}. Got {value!r}.")
