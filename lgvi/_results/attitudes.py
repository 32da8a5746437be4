"""Finds the attitudes in a result, and converts them to other parametrisations.

The conversions to quaternions, rotation vectors and Euler angles are SciPy's.
"""

import warnings
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np

from .. import checks
from .._errors import InputError, suggestion
from .._inputs.attitudes import ATTITUDE_FORMS, checked_order, checked_sequence, is_rigid_transform
from .._stepping.sample import Sample
from ..typing import Given
from .metadata import Glossary
from .variables import Variable, variables

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


def is_attitude(history: np.ndarray) -> bool:
    """Return whether the array holds a rotation matrix or a pose at every time.

    A result does not record its group, so this is decided from the numbers alone.
    """
    return history.ndim > 2 and is_rigid_transform(history, 1e-6)


def attitude_variables(samples: Sample, glossary: Glossary) -> list[Variable]:
    """Return the variables of q and of the observables that are attitudes or poses."""
    candidates = (v for v in variables(samples, glossary) if v.path[0] in ("q", "observables"))
    return [v for v in candidates if is_attitude(v.values_in(samples))]


def select_attitudes(samples: Sample, name: str | None) -> np.ndarray:
    """Return the rotation matrices of the named factor of q, or of the named observable.

    With no name, return the only attitude in q or, if q has none, the only one among the
    observables.
    """
    factors = {
        ".".join(str(key.key) for key in path) or "q": values
        for path, values in jax.tree.leaves_with_path(samples.q)
    }
    in_q = {key: values for key, values in factors.items() if is_attitude(values)}
    candidates = in_q | {key: x for key, x in samples.observables.items() if is_attitude(x)}
    if not candidates:
        raise InputError("This run has no attitude, in q or among its observables.")
    if name is None:
        first, *others = (in_q or candidates).values()
        if others:
            raise InputError(f"Say which attitude, with of=. Choose from: {', '.join(candidates)}.")
        return first[..., :3, :3]
    candidates |= {f"q.{key}": values for key, values in in_q.items() if key != "q"}
    if not isinstance(name, str) or name not in candidates:
        raise InputError(f"This run has no attitude {name!r}. {suggestion(name, candidates)}")
    return candidates[name][..., :3, :3]


class AttitudeFormat(NamedTuple):
    """A parametrisation in which attitudes are exported."""

    name: str | None  # a key of ATTITUDE_FORMS, or None for SciPy's Rotation
    letters: str  # a quaternion's order, or the sequence of Euler angles
    degrees: bool

    @classmethod
    def checked(cls, name: Given, order: Given, sequence: Given, degrees: Given) -> Self:
        """Validate the arguments of `Trajectory.attitudes`, and return their format."""
        if name is not None and (not isinstance(name, str) or name not in ATTITUDE_FORMS):
            raise InputError(
                f"form must be {' or '.join(map(repr, ATTITUDE_FORMS))}, or be left out for a "
                f"SciPy Rotation. Got {name!r}. A factor or an observable is named with of=."
            )
        for key, value in {"order": order, "sequence": sequence, "degrees": degrees}.items():
            forms = [form for form, keys in ATTITUDE_FORMS.items() if key in (*keys[0], *keys[1])]
            if value and name not in forms:
                raise InputError(f"{key} goes only with the form {' or '.join(map(repr, forms))}.")
        letters = ""
        if name == "quaternion":
            letters = checked_order("The order of the quaternion", order)
        elif name == "euler":
            letters = checked_sequence("The sequence of the Euler angles", sequence, least=3)
        return cls(name, letters, bool(checks.choice("degrees", degrees, (False, True))))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse the argument of --attitudes, such as "euler:ZYX:degrees"."""
        name, *words = text.split(":")
        name, degrees = name.lower().replace("-", "_"), "degrees" in words
        letters = ":".join(word for word in words if word != "degrees") or None
        try:
            checks.choice("The form", name, list(ATTITUDE_FORMS))
            order, sequence = (letters, None) if name == "quaternion" else (None, letters)
            return cls.checked(name, order, sequence, degrees)
        except InputError as error:
            usage = "Write it like quaternion:wxyz, rotation_vector or euler:ZYX:degrees."
            raise InputError(f"--attitudes {text}: {error} {usage}") from None

    def convert(self, R: np.ndarray, previous: np.ndarray | None = None) -> "np.ndarray | Rotation":
        """Convert rotation matrices, with time along the first axis, to this format.

        The signs of quaternions are continuous with `previous`, the quaternion just before the
        first. Without it, the first has w ≥ 0.
        """
        from scipy.spatial.transform import Rotation

        if self.name is None:
            try:
                return Rotation.from_matrix(R)
            except ValueError:
                raise InputError(
                    "A Rotation with an axis for the copies of a Power needs SciPy 1.17. Upgrade "
                    "it, or ask for a form such as 'rotation_vector'."
                ) from None
        rotations = Rotation.from_matrix(R.reshape(-1, 3, 3))
        if self.name == "quaternion":
            rows = rotations.as_quat(canonical=True)[:, list(map("xyzw".index, self.letters))]
            return _continuous_signs(rows.reshape(*R.shape[:-2], 4), previous)
        if self.name == "rotation_vector":
            return rotations.as_rotvec(degrees=self.degrees).reshape(R.shape[:-1])
        with warnings.catch_warnings():  # in gimbal lock the angles are valid, if not unique
            warnings.filterwarnings("ignore", "Gimbal lock")
            return rotations.as_euler(self.letters, degrees=self.degrees).reshape(R.shape[:-1])

    def columns(self, A: np.ndarray, previous: np.ndarray | None = None) -> np.ndarray:
        """Convert attitudes or poses to rows of numbers, in which a pose's position comes last."""
        numbers = self.convert(A[..., :3, :3], None if previous is None else previous[..., :4])
        return np.concatenate([numbers, A[..., :3, 3]], axis=-1) if A.shape[-1] == 4 else numbers

    def components(self) -> list[tuple[str, str]]:
        """Return the name and the unit of each component of an attitude in this format."""
        if self.name == "quaternion":
            return [(f"quaternion_{letter}", "1") for letter in self.letters]
        stem = f"euler_{self.letters}" if self.letters else self.name
        suffix, unit = ("_degrees", "degree") if self.degrees else ("", "rad")
        return [(f"{stem}{suffix}[{i}]", unit) for i in range(3)]


def _continuous_signs(quaternions: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    """Choose the sign of each quaternion so that it is the nearer to the one before."""
    first = quaternions[:1] if previous is None else previous[None]
    agreement = (np.concatenate([first, quaternions[:-1]]) * quaternions).sum(-1, keepdims=True)
    return quaternions * np.cumprod(np.where(agreement < 0, -1.0, 1.0), axis=0)
