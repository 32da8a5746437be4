"""Gives each array of a sample a name, a unit and a place, for files and for xarray."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._results.record import Glossary
from .._stepping.sample import NAMED_PARTS, Sample
from .._trees import Tree
from .netcdf import legal_name, unit_attributes, without_origin

_COMMON = {
    "t": ("s", "time"),
    "steps": ("1", "steps taken"),
    "energy": ("J", "p·v − L"),
    "work": ("J", "work of the forces, less the integral of ∂L/∂t"),
}
PHASE = "the number of the phase, from 0"
_LONGEST_NAME = 200


class Variable(NamedTuple):
    name: str
    path: list[str]  # where it is in a sample
    shape: list[int]  # at one time
    unit: str
    meaning: str

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("t", *(f"{self.name}@{axis}" for axis in range(len(self.shape))))

    @property
    def attributes(self) -> dict[str, str]:
        return unit_attributes(self.unit) | ({"long_name": self.meaning} if self.meaning else {})

    def of(self, samples: Sample) -> np.ndarray:
        value = getattr(samples, self.path[0])
        for key in self.path[1:]:
            value = value[key]
        return value


def variables(
    samples: Sample, glossary: Glossary, taken: Iterable[str] = ("checkpoint",)
) -> list[Variable]:
    """An observable keeps its own name, unless that is taken or NetCDF forbids it."""
    found: dict[str, Variable] = {}
    for path, values in places(samples):
        name = path[-1] if path[0] == "observables" else ".".join(path)
        if name in (*found, *taken) or not re.match(r"\w", name):
            name = ".".join(path)
        name = legal_name(name[:_LONGEST_NAME])
        while name in found:
            name = legal_name(f"{name}_")
        found[name] = Variable(name, path, list(values.shape[1:]), *_described(path, glossary))
    return list(found.values())


def places(samples: Sample) -> Iterator[tuple[list[str], np.ndarray]]:
    """Each array, with where it is."""
    for part in (*_COMMON, "q", "v", "p", *NAMED_PARTS):
        yield from _leaves([part], getattr(samples, part))


def _leaves(path: list[str], value: Tree) -> Iterator[tuple[list[str], np.ndarray]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves([*path, key], item)
    else:
        yield path, value


def empty_places(samples: Sample) -> list[list[str]]:
    """The dicts in a state that hold nothing, such as the velocity of a group of dimension zero."""
    state = {part: getattr(samples, part) for part in ("q", "v", "p")}
    leaves = jax.tree.leaves_with_path(state, is_leaf=lambda x: isinstance(x, dict) and not x)
    return [[key.key for key in path] for path, leaf in leaves if isinstance(leaf, dict)]


def _described(path: list[str], glossary: Glossary) -> tuple[str, str]:
    part = path[0]
    if part in _COMMON:
        return _COMMON[part]
    if part == "violations":
        return "", "the largest size of the constraint"
    unit, meaning = glossary.get(path[-1] if len(path) > 1 else "q", ("", ""))
    if part not in ("v", "p") or not unit:
        return unit, meaning
    # A factor's unit may list those of its parts, as "1, m" does for a pose.
    pattern, kind = ("{}/s", "velocity") if part == "v" else ("J s/{}", "momentum")
    units = [pattern.format(_as_factor(u)) for u in map(without_origin, unit.split(","))]
    return ", ".join(units), f"{kind} of: {meaning}"


def _as_factor(unit: str) -> str:
    """Units are read from left to right, so "J s/m/s" is not "J s/(m/s)"."""
    return "rad" if unit in ("", "1") else unit if unit.isalpha() else f"({unit})"


def assembled(places: Iterable[tuple[list[str], Tree]]) -> Sample:
    parts: dict[str, Any] = {part: OrderedDict() for part in NAMED_PARTS}
    for path, values in places:
        holder = parts
        for key in path[:-1]:
            holder = holder.setdefault(key, {})
        holder[path[-1]] = values
    return Sample(**parts)
