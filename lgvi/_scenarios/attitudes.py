"""Operations on the attitudes and poses of a scenario, for sweeps and for --set."""

import numpy as np

from .._errors import InputError
from .._inputs import attitudes
from .._inputs.attitudes import ATTITUDE_FORMS, POSE_KEYS, attitude_form, is_rigid_transform
from .._inputs.numbers import as_real_array
from ..typing import Given

_KEYS_BY_FORM = [POSE_KEYS, *({x, *needed, *more} for x, (needed, more) in ATTITUDE_FORMS.items())]


def as_array(name: str, value: Given) -> np.ndarray:
    """Convert a value to an array, in which attitudes and poses given as tables are matrices."""
    return np.asarray(as_real_array(name, attitudes.convert_attitudes(name, value)))


def is_in_degrees(value: object) -> bool:
    """Return whether any attitude in the value is a table with degrees = true."""
    if isinstance(value, dict):
        return value.get("degrees") is True or is_in_degrees(value.get("attitude"))
    return isinstance(value, list) and any(map(is_in_degrees, value))


def perturb(A: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Rotate an attitude or a pose by each row of `changes`, as R·exp(δ).

    The first three entries of a row are the rotation vector δ, in the body frame. Three more, if
    present, translate a pose in the spatial frame.
    """
    result = np.array(np.broadcast_to(A, (*changes.shape[:-1], *A.shape[-2:])))
    result[..., :3, :3] = A[..., :3, :3] @ attitudes.from_rotation_vector(changes[..., :3])
    if changes.shape[-1] == 6:
        result[..., :3, 3] += changes[..., 3:]
    return result


def interpolate(name: str, first: Given, last: Given, count: int) -> list[Given]:
    """Return `count` evenly spaced attitudes or poses, from `first` to `last`.

    If both ends are rotation vectors, or Euler angles of one convention, the angles are
    interpolated linearly. Otherwise the attitudes follow the shortest geodesic (slerp).
    """
    A, B = as_array(name, first), as_array(name, last)
    if A.shape != B.shape or not is_rigid_transform(A) or not is_rigid_transform(B):
        raise InputError(f"{name} must go from an attitude to an attitude, or a pose to a pose.")
    if attitudes.is_pose(first) and attitudes.is_pose(last):
        rotations = interpolate(name, first["attitude"], last["attitude"], count)
        positions = np.linspace(first["position"], last["position"], count).tolist()
        return [{"attitude": R, "position": x} for R, x in zip(rotations, positions, strict=True)]
    form = attitude_form(first)
    if form and form != "quaternion" and form == attitude_form(last):
        ends = [{"degrees": False} | end | {form: None} for end in (first, last)]
        if ends[0] == ends[1]:
            angles = np.linspace(first[form], last[form], count).tolist()
            return [first | {form: each} for each in angles]
    from scipy.spatial.transform import Rotation

    relative = (A[..., :3, :3].mT @ B[..., :3, :3]).reshape(-1, 3, 3)
    change = Rotation.from_matrix(relative).as_rotvec().reshape(*A.shape[:-2], 3)
    if A.shape[-1] == 4:
        change = np.concatenate([change, (B - A)[..., :3, 3]], axis=-1)
    return perturb(A, np.linspace(0 * change, change, count)).tolist()


def with_entry(table: Given, path: list[str], value: Given) -> Given:
    """Return the table with the entry at this path set to the value.

    An attitude or a pose keeps its other entries, unless the new one belongs to another form. Any
    other table, or None, is replaced by nested tables that hold only the new entry.
    """
    if not path:
        return value
    key = path[0].lower().replace("-", "_")
    if type(table) is dict and any({key, *table} <= keys for keys in _KEYS_BY_FORM):
        return table | {key: with_entry(table.get(key), path[1:], value)}
    # An attitude keeps a typo, so that its error lists the valid keys.
    kept = table if attitude_form(table) and key not in ATTITUDE_FORMS else {}
    return kept | {path[0]: with_entry(None, path[1:], value)}
