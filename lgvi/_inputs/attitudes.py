"""Converts attitudes and poses, in any form that users give them, to matrices.

An attitude is a 3×3 matrix, a SciPy `Rotation`, or a dict that holds a quaternion, a rotation
vector or Euler angles. A pose is a 4×4 matrix, a SciPy `RigidTransform`, or a dict of an attitude
and a position. The conventions are SciPy's. Throughout, `name` is what an error message calls the
value.
"""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, suggestion
from .._trees import array_module, is_concrete
from ..typing import Array, Given
from . import numbers
from .numbers import as_real_array, short_repr
from .units import as_quantity

ATTITUDE_FORMS = {  # for each form of an attitude, its required keys and its optional ones
    "quaternion": (["order"], []),
    "rotation_vector": ([], ["degrees"]),
    "euler": (["sequence"], ["degrees"]),
}
POSE_KEYS = {"attitude", "position"}
TYPED_TOLERANCE = 5e-3  # the error in RᵀR of a rotation typed to three decimals, at worst
# The error that a long run may leave. It is not corrected, so that a run can go on exactly.
ROUNDOFF_TOLERANCE = 1e-10
_EXAMPLES = {
    "quaternion": '{ quaternion = [1, 0, 0, 0], order = "wxyz" }',
    "rotation_vector": "{ rotation_vector = [0, 0, 0.5] }",
    "euler": '{ euler = [30, 0, 0], sequence = "ZYX", degrees = true }',
}
_AS_DICT = "in Python, as a dict with those keys"
_SCIPY_CLASSES = ("Rotation", "RigidTransform")
_NORM_TOLERANCE = 0.02  # of a quaternion that was typed to a digit or two
_I = np.eye(3)
LEVI_CIVITA = np.cross(_I[:, None], _I[None])


def is_scipy_transform(value: object) -> bool:
    """Return whether the value is a SciPy `Rotation` or `RigidTransform`.

    SciPy is not imported for this: until it has been, no such value exists.
    """
    transform = sys.modules.get("scipy.spatial.transform")
    kinds = tuple(getattr(transform, name, ()) for name in _SCIPY_CLASSES)
    return isinstance(value, kinds)


def declares_scipy_transform(kind: object, default: object) -> bool:
    """Return whether an annotation or a default declares a `Rotation` or a `RigidTransform`."""
    text = kind.__name__ if isinstance(kind, type) else str(kind)  # an annotation may be text
    class_name = text.removesuffix(" | None").rpartition(".")[2]
    return class_name in _SCIPY_CLASSES or is_scipy_transform(default)


def as_scipy_transform(name: str, value: object) -> object:
    """Convert an attitude to a `Rotation`, or a pose to a `RigidTransform`.

    None stays None, and a traced value becomes a matrix.
    """
    if value is None or is_scipy_transform(value):
        return value
    from scipy.spatial import transform

    A = as_real_array(name, convert_attitudes(name, value))
    if not is_concrete(A):  # which SciPy cannot hold
        return A
    if not is_rigid_transform(A):
        raise InputError(f"{name} must be an attitude, as in {_EXAMPLES['rotation_vector']}.")
    return (transform.Rotation if A.shape[-1] == 3 else transform.RigidTransform).from_matrix(A)


def attitude_form(value: object) -> str | None:
    """Return which of the attitude forms a dict names, even if it lacks a key; or else None."""
    keys = value if type(value) is dict else ()
    return next((form for form in ATTITUDE_FORMS if form in keys), None)


def is_pose(value: object) -> bool:
    """Return whether the value is a dict of exactly an attitude and a position."""
    return type(value) is dict and value.keys() == POSE_KEYS


def is_rigid_transform(A: Array, tolerance: float = TYPED_TOLERANCE) -> bool:
    """Return whether the last two axes hold rotation matrices or 4×4 poses."""
    if A.shape[-2:] == (4, 4) and np.allclose(A[..., 3, :], np.eye(4)[3]):
        A = A[..., :3, :3]
    return numbers.are_rotations(A, tolerance)


def is_complete(table: dict[str, Given], form: str) -> bool:
    """Return whether a dict has every key that the form needs, and none that it forbids."""
    needed, optional = ATTITUDE_FORMS[form]
    return {form, *needed} <= table.keys() <= {form, *needed, *optional}


def convert_attitudes(name: str, value: Given, *, wants_array: bool = True) -> Given:
    """Replace each attitude or pose within the value by its matrix, and leave the rest as it is.

    Unless the caller `wants_array`, a dict may be meant as a dict. It is then converted only if it
    can be nothing but an attitude.
    """
    if type(value) in numbers.PLAIN_TYPES or isinstance(value, np.ndarray | jax.Array):
        return value
    if is_scipy_transform(value):
        return value.as_matrix()
    if (form := attitude_form(value)) and (wants_array or is_complete(value, form)):
        return _rotation_from_dict(name, value, form)
    if wants_array and is_pose(value):
        return _pose_from_dict(name, value)
    if numbers.may_need_conversion(value):
        wants_array = wants_array and not isinstance(value, dict)
        convert = functools.partial(convert_attitudes, wants_array=wants_array)
        return numbers.map_items(convert, name, value)
    return value


def as_rotation_matrices(name: str, value: Given, leading: tuple[int, ...] | None = ()) -> Given:
    """Convert attitudes to 3×3 matrices with these leading axes, or with any if that is None.

    The matrices are not checked for being orthonormal.
    """
    value = convert_attitudes(name, value)
    R = None if isinstance(value, dict) else as_real_array(name, value, "1")
    if R is not None and R.shape[-2:] == (3, 3) and leading in (None, R.shape[:-2]):
        return R
    wanted = f"have shape {(*(leading or ()), 3, 3)}"
    if R is not None and R.shape[-2:] == (3, 3):
        raise InputError(f"{name} must {wanted}. Got shape {R.shape}.")
    forms = list(ATTITUDE_FORMS)
    if R is not None and R.shape[-1:] in ((3,), (4,)) and R.shape != (4, 4):
        forms = forms[:1] if R.shape[-1] == 4 else forms[1:]
    raise InputError(
        f"{name} must {wanted}, be a SciPy Rotation, or say what its numbers are: "
        f"{' or '.join(map(_EXAMPLES.__getitem__, forms))} ({_AS_DICT}). "
        f"Got {short_repr(value) if R is None else f'shape {R.shape}'}."
    )


def as_pose_matrices(name: str, value: Given, leading: tuple[int, ...] = ()) -> Given:
    """Convert poses to 4×4 matrices with these leading axes, and check only their shape."""
    value, shape = convert_attitudes(name, value), (*leading, 4, 4)
    g = None if isinstance(value, dict) else as_real_array(name, value)
    if g is None or g.shape != shape:
        raise InputError(
            f"{name} must have shape {shape}, be a SciPy RigidTransform, or be "
            f"{{ attitude = ..., position = [x, y, z] }} ({_AS_DICT}). "
            f"Got {short_repr(value) if g is None else f'shape {g.shape}'}."
        )
    return g


def _pose_from_dict(name: str, table: dict[str, Given]) -> Array:
    R = as_rotation_matrices(f"{name}['attitude']", table["attitude"], None)
    x = _checked_rows(f"{name}['position']", table["position"], 3, "m")
    xp = array_module((R, x))
    try:
        leading = np.broadcast_shapes(R.shape[:-2], x.shape[:-1])
    except ValueError:
        raise InputError(f"{name} must have as many attitudes as positions, or one.") from None
    parts = xp.broadcast_to(R, (*leading, 3, 3)), xp.broadcast_to(x[..., None], (*leading, 3, 1))
    last_row = np.broadcast_to(np.eye(4)[3], (*leading, 1, 4))
    return xp.concatenate([xp.concatenate(parts, axis=-1), last_row], axis=-2)


def _rotation_from_dict(name: str, table: dict[str, Given], form: str) -> Array:
    needed, optional = ATTITUDE_FORMS[form]
    for key in table.keys() - {form, *needed, *optional}:
        hint = suggestion(key, [form, *needed, *optional])
        if key == "position":
            hint = "A pose is { attitude = ..., position = ... }."
        raise InputError(f"{name} has the key {key!r}, which does not go with {form}. {hint}")
    if form == "quaternion":
        return _from_quaternion(_checked_quaternion(name, table))
    if form == "rotation_vector":
        return from_rotation_vector(_angles_in_radians(name, table, form, 3))
    sequence = checked_sequence(f"The sequence of {name}", table.get("sequence"), least=1)
    angles = _angles_in_radians(name, table, form, len(sequence))
    is_unit_explicit = "degrees" in table or _has_unit(table[form])
    if not is_unit_explicit and is_concrete(angles) and (np.abs(angles) > 2 * np.pi).any():
        raise InputError(
            f"{name} has an Euler angle of more than 2π. Add degrees = true, or degrees = false "
            "if it is in radians."
        )
    axes = [_I["xyz".index(letter)] for letter in sequence.lower()]
    factors = [_rotation_about(axis, angles[..., i, None, None]) for i, axis in enumerate(axes)]
    return functools.reduce(lambda a, b: a @ b, factors if sequence.isupper() else factors[::-1])


def checked_order(name: str, order: object) -> str:
    """Validate the order of a quaternion's components, and return "wxyz" or "xyzw"."""
    if not isinstance(order, str) or order.lower() not in ("wxyz", "xyzw"):
        raise InputError(
            f'{name} must be named: "wxyz" if the scalar comes first, or "xyzw" if it comes last. '
            f"Got {order!r:.80}."
        )
    return order.lower()


def checked_sequence(name: str, sequence: object, least: int) -> str:
    """Validate and return a sequence of `least` to three Euler axes, such as "ZYX"."""
    pattern = rf"(?!.*(.)\1)([XYZ]{{{least},3}}|[xyz]{{{least},3}})"
    if not isinstance(sequence, str) or not re.fullmatch(pattern, sequence):
        raise InputError(
            f'{name} must name the axes of the turns in order: in capitals, as "ZYX" for yaw, '
            'pitch and roll, if they move with the body, or as "zyx" if they are fixed in space. '
            f"No axis follows itself. Got {sequence!r:.80}."
        )
    return sequence


def _checked_rows(name: str, value: Given, length: int, unit: str) -> Array:
    """Return the value as finite numbers in `unit`, with a last axis of this length."""
    rows = as_real_array(name, value, unit)
    if length == 1 and rows.shape[-1:] != (1,):
        rows = rows[..., None]
    if rows.shape[-1:] != (length,):
        raise InputError(f"{name} must have {length} numbers. Got shape {rows.shape}.")
    if is_concrete(rows) and not np.isfinite(rows).all():
        raise InputError(f"{name} must be finite. Got {short_repr(rows)}.")
    return rows


def _has_unit(angles: Given) -> bool:
    return any(map(as_quantity, jax.tree.leaves(angles)))


def _angles_in_radians(name: str, table: dict[str, Given], form: str, length: int) -> Array:
    degrees, angles = table.get("degrees", False), table[form]
    if not isinstance(degrees, bool | np.bool_):
        raise InputError(f"{name}['degrees'] must be true or false. Got {degrees!r:.80}.")
    if degrees and _has_unit(angles):
        raise InputError(f"The angles of {name} have a unit of their own, so leave degrees out.")
    to_radians = np.pi / 180 if degrees else 1.0
    return _checked_rows(f"{name}[{form!r}]", angles, length, "rad") * to_radians


def _checked_quaternion(name: str, table: dict[str, Given]) -> Array:
    """Validate a dict's unit quaternion, and return it with the scalar first."""
    order = checked_order(f"The order of the quaternion of {name}", table.get("order"))
    values = _checked_rows(f"{name}['quaternion']", table["quaternion"], 4, "1")
    if is_concrete(values) and (abs(np.hypot.reduce(values, -1) - 1) > _NORM_TOLERANCE).any():
        raise InputError(
            f"The quaternion of {name} must have length 1: divide it by its norm. "
            f"Got {short_repr(values)}."
        )
    return values[..., np.array([order.index(letter) for letter in "wxyz"])]


def _from_quaternion(wxyz: Array) -> Array:
    """Return the rotation matrix of a quaternion (w, x, y, z), which need not be normalised."""
    xp = array_module(wxyz)
    w, hat = wxyz[..., 0, None, None], -xp.tensordot(wxyz[..., 1:], LEVI_CIVITA, 1)
    square = (wxyz**2).sum(axis=-1)[..., None, None]
    return np.broadcast_to(_I, hat.shape) + 2 * (w * hat + hat @ hat) / square


def from_rotation_vector(vector: Array) -> Array:
    """Return the matrix of a rotation vector. A series keeps it differentiable at zero."""
    xp = array_module(vector)
    z = (vector**2).sum(axis=-1, keepdims=True) / 4
    small = z < 1e-4
    half = xp.sqrt(xp.where(small, 1.0, z))
    cosine = xp.where(small, 1 - z / 2 * (1 - z / 12 * (1 - z / 30)), xp.cos(half))
    sinc = xp.where(small, 1 - z / 6 * (1 - z / 20 * (1 - z / 42)), xp.sin(half) / half)
    return _from_quaternion(xp.concatenate([cosine, sinc * vector / 2], axis=-1))


def _rotation_about(axis: np.ndarray, angle: Array) -> Array:
    """Return the rotation by `angle` about a unit axis, by Rodrigues' formula."""
    xp = array_module(angle)
    along = np.outer(axis, axis)
    parts = np.array([along, _I - along, -LEVI_CIVITA @ axis])
    parts = parts.reshape(3, *[1] * (angle.ndim - 2), 3, 3)
    return parts[0] + xp.cos(angle) * parts[1] + xp.sin(angle) * parts[2]


def as_jax_array(name: str, value: Given) -> jax.Array:
    """Convert an argument of a group's method, in any form or unit, to a float64 JAX array."""
    return jnp.asarray(numbers.strip_units(name, convert_attitudes(name, value)), float)
