"""A point of phase space, at a time."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._fields.arguments import unit_of
from .._groups import SE3, SO3, LieGroup, Power, Product
from .._inputs.numbers import SIMPLE, plain
from .._trees import Tree
from ..typing import Configuration, Covector, Given, Scalar

_POSE_RATES = ", ".join(["rad/s"] * 3 + ["m/s"] * 3)


class State(NamedTuple):
    """The time, the configuration, and the momentum in the body frame. See `Model.state`."""

    t: Scalar
    q: Configuration
    p: Covector


def plain_motion(model: Any, name: str, value: Given, *, rate: bool = False) -> Tree:
    """A configuration, or with `rate` a velocity, in the units of the group and the glossary."""
    if all(type(leaf) in SIMPLE or _is_bare(leaf) for leaf in jax.tree.leaves(value)):
        return value

    def converted(group: LieGroup, key: str, name: str, value: Given) -> Tree:
        if isinstance(group, Power):
            return converted(group.group, key, name, value)
        if isinstance(group, Product) and isinstance(value, dict):
            parts = {k: (g, k, f"{name}[{k!r}]") for k, g in group.factors.items()}
            return {k: converted(*parts[k], x) if k in parts else x for k, x in value.items()}
        if isinstance(group, SO3 | SE3):
            unit = "rad/s" if isinstance(group, SO3) else _POSE_RATES
            return plain(name, value, unit) if rate else value
        unit = unit_of(type(model), key)
        if rate and unit:
            unit = ", ".join(f"{part}/s" for part in unit.split(", "))
        return plain(name, value, unit)

    return converted(model.group, "q", name, value)


def _is_bare(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (type(leaf) is np.ndarray and leaf.dtype.kind in "fi")
