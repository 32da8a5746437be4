"""How one model goes on from another, unless it says otherwise."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from .. import _trees
from .._errors import InputError
from .._fields.parameters import data_names
from .._groups import LieGroup
from ..typing import Velocity
from .state import State
from .validation import require_group

if TYPE_CHECKING:
    from .._mechanics.model import Model


@functools.singledispatch
def velocity_of(model: object, state: State) -> Velocity:
    """It takes a solver, so a later layer registers it for models."""
    raise InputError(f"continue_from needs a model and its state. Got {model!r}.")


def with_same_motion(new: "Model", old: "Model", state: State) -> State:
    if _are_alike(new, old):
        return state
    if isinstance(old_group := getattr(old, "group", None), LieGroup):
        _require_same_coordinates(new, old, old_group)
    v = velocity_of(old, state)
    try:
        return new.state(state.q, v, state.t)
    except InputError as error:
        raise InputError(
            f"{type(new).__name__} cannot take q and v as they are. Give it a method "
            f"continue_from(model, state), which makes its state. Here, {error}"
        ) from None


def _are_alike(new: "Model", old: "Model") -> bool:
    (ours, kind), (theirs, other) = jax.tree.flatten(new), jax.tree.flatten(old)
    is_known = _trees.is_concrete((ours, theirs))
    return is_known and kind == other and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]


def _require_same_coordinates(new: "Model", old: "Model", before: LieGroup) -> None:
    now, name = require_group(new), type(new).__name__
    shapes = [jax.tree.map(np.shape, (x.identity(), x.zero())) for x in (now, before)]
    if shapes[0] == shapes[1]:
        return
    cause = f"{name} cannot go on from {type(old).__name__}"
    if type(new) is type(old):
        ours, theirs = map(_structure, (new, old))
        changed = [field for field in ours if ours[field] != theirs[field]]
        cause = f"{' and '.join(changed)} cannot change" if changed else cause
    raise InputError(
        f"{cause}, as the group would go from {before!r} to {now!r}. Give {name} a method "
        "continue_from(model, state), which makes its state from that of the model before."
    )


def _structure(model: "Model") -> dict[str, object]:
    """Of each field, all that a group could depend on."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    shapes = {
        name: jax.tree.map(np.shape, values[name]) for name in data_names(model) if name in values
    }
    return {name: _trees.fingerprint(value) for name, value in (values | shapes).items()}
