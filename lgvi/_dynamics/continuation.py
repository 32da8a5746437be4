"""Decides whether one model can take over the coordinates of another, as between two phases."""

import dataclasses

import jax
import numpy as np

from .. import _trees
from .._errors import InputError
from .._fields.parameters import Parameters, data_field_names
from .._groups import LieGroup


def have_equal_fields(new: Parameters, old: Parameters) -> bool:
    """Return whether two models are known to be of one class, with the same values."""
    (ours, structure), (theirs, other) = jax.tree.flatten(new), jax.tree.flatten(old)
    is_known = _trees.is_concrete((ours, theirs))
    return is_known and structure == other and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]


def require_same_coordinates(
    new: Parameters, old: Parameters, new_group: LieGroup, old_group: LieGroup
) -> None:
    """Refuse groups whose elements differ in shape, and name the fields that are to blame."""
    shapes = [jax.tree.map(np.shape, (x.identity(), x.zero())) for x in (new_group, old_group)]
    if shapes[0] == shapes[1]:
        return
    name = type(new).__name__
    cause = f"{name} cannot go on from {type(old).__name__}"
    if type(new) is type(old):
        ours, theirs = map(_structure, (new, old))
        changed = [field for field in ours if ours[field] != theirs[field]]
        cause = f"{' and '.join(changed)} cannot change" if changed else cause
    raise InputError(
        f"{cause}, as the group would go from {old_group!r} to {new_group!r}. Give {name} a method "
        "continue_from(model, state), which makes its state from that of the model before."
    )


def _structure(model: Parameters) -> dict[str, object]:
    """Return, for each field, all of it that a group could depend on."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    data = values.keys() & data_field_names(model)
    shapes = {name: jax.tree.map(np.shape, values[name]) for name in data}
    return {name: _trees.cache_key(value) for name, value in (values | shapes).items()}
