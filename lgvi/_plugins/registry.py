"""Finds models, forces, rules and scenarios. The shipped ones arrive like anyone else's."""

import functools
import threading
import traceback
import warnings
from importlib.metadata import EntryPoint
from typing import Any

import pluggy

from .._errors import InputError, suggestion
from .._mechanics import Force, Model
from .._runs.problem import class_path
from .hooks import KINDS, Entry, installed, offers

hookimpl = pluggy.HookimplMarker("lgvi")
_ASKING = threading.RLock()

Known = dict[str, list[Entry]]  # the rivals for each name


def canonical(name: str) -> str:
    """Names match in any letter case, and with _ for -."""
    return name.strip().lower().replace("_", "-")


def entries(kind: str) -> list[Entry]:
    return [entry for rivals in _known(kind).values() for entry in rivals]


def look_up(kind: str, name: Any) -> Any:
    known = _known(kind)
    if not isinstance(name, str) or canonical(name) not in known:
        raise InputError(f"There is no {kind} {name!r}. {suggestion(canonical(str(name)), known)}")
    entry, *rivals = known[canonical(name)]
    if rivals:
        raise InputError(_clash(kind, [entry, *rivals]))
    return entry.value


def get_model(name: str) -> type[Model]:
    """The model class that a plugin registered under this name."""
    return look_up("model", name)


def get_force(name: str) -> type[Force]:
    """The force class that a plugin registered under this name."""
    return look_up("force", name)


def model_names(path: str) -> list[str]:
    """The names under which the class with this path is registered."""
    return [canonical(entry.name) for entry in entries("model") if class_path(entry.value) == path]


def _clash(kind: str, rivals: list[Entry]) -> str:
    plugins = " and ".join(entry.plugin for entry in rivals)
    return (
        f"The {kind} name {rivals[0].name!r} is a duplicate, registered by {plugins}. "
        "Rename it in one of them, or uninstall one."
    )


class _Registry:
    """A plugin may be imported first, and may look up a name as it is imported or in a hook.

    Such a look-up gets what the others can offer so far. No answer is final, and no fault is told,
    while it may be due to a plugin that is only half imported or half asked.
    """

    def __init__(self) -> None:
        self._complaints: list[str] = []
        self._points = installed(self._complaints.append)
        self._sources: dict[int, tuple[str, object]] = {}  # by the identity of the plugin
        self._offers: dict[tuple[str, str], list[Entry]] = {}  # by source and kind
        self._answered: set[tuple[str, str]] = set()
        self._being_asked: set[tuple[str, str]] = set()
        self._failures: dict[str, str] = {}
        self._nested_calls = 0
        self._final: dict[str, Known] | None = None

    def known(self, kind: str) -> Known:
        if self._being_asked:
            self._nested_calls += 1
            self._ask_all(kind)
        elif self._final is None:
            self._discover()
        return self._by_name(kind) if self._final is None else self._final[kind]

    def _discover(self) -> None:
        while True:
            answered, nested_calls = len(self._answered), self._nested_calls
            self._failures.clear()
            for kind in KINDS:
                self._ask_all(kind)
            if len(self._answered) == answered or self._nested_calls == nested_calls:
                break
        importing = _packages_being_imported()
        if any(_package(point) in importing for _, point in self._points) or (
            importing and "partially initialized" in str(self._failures)
        ):
            return
        self._final = {kind: self._by_name(kind) for kind in KINDS}
        clashes = [
            _clash(kind, rivals)
            for kind, known in self._final.items()
            for rivals in known.values()
            if len(rivals) > 1
        ]
        for message in dict.fromkeys([*self._complaints, *self._failures.values(), *clashes]):
            warnings.warn(message, stacklevel=1)

    def _ask_all(self, kind: str) -> None:
        importing = _packages_being_imported()
        for source, point in self._points:
            question = source, kind
            if source in self._failures or question in self._answered | self._being_asked:
                continue
            self._being_asked.add(question)
            complaints: list[str] = []
            try:
                plugin = point.load()
                if self._sources.setdefault(id(plugin), (source, plugin))[0] == source:
                    self._offers[question] = list(offers(plugin, source, kind, complaints.append))
                if _package(point) not in importing:
                    self._answered.add(question)
                    self._complaints += complaints
            except (Exception, SystemExit) as error:  # one broken plugin must not hide the others
                self._failures[source] = (
                    f"The plugin {source} is left out: {type(error).__name__}: {error}"
                )
            finally:
                self._being_asked.remove(question)

    def _by_name(self, kind: str) -> Known:
        known: Known = {}
        for source, _ in self._points:
            if self._being_asked or source not in self._failures:
                for entry in self._offers.get((source, kind), []):
                    rivals = known.setdefault(canonical(entry.name), [])
                    if all(rival.value is not entry.value for rival in rivals):
                        rivals.append(entry)
        return known


@functools.cache
def _registry() -> _Registry:
    return _Registry()


def _known(kind: str) -> Known:
    with _ASKING:
        return _registry().known(kind)


def _package(point: EntryPoint) -> str:
    return point.value.partition(":")[0].partition(".")[0].strip()


def _packages_being_imported() -> set[str]:
    names = (
        str(frame.f_globals.get("__name__"))
        for frame, _ in traceback.walk_stack(None)
        if frame.f_code.co_name == "<module>"
    )
    return {name.partition(".")[0] for name in names if not name.endswith("__main__")}
