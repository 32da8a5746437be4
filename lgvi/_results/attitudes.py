"""A run's attitudes, in the forms that they may be given in."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import checks
from .._errors import InputError, suggestion
from .._inputs.attitudes import FORMS, checked_order, checked_sequence, is_rigid
from .._stepping.sample import Sample
from ..typing import Given

HOLDERS = ("q", "observables")  # the parts of a sample that may have attitudes


def is_attitude(history: np.ndarray) -> bool:
    """Or a pose. A result does not record its group, so the numbers tell."""
    return history.ndim > 2 and is_rigid(history, 1e-6)


def chosen_attitudes(samples: Sample, name: str | None) -> np.ndarray:
    factors = {
        ".".join(str(key.key) for key in path) or "q": values
        for path, values in jax.tree.leaves_with_path(samples.q)
    }
    in_q = {key: values for key, values in factors.items() if is_attitude(values)}
    found = in_q | {key: x for key, x in samples.observables.items() if is_attitude(x)}
    if not found:
        raise InputError("This run has no attitude, in q or among its observables.")
    if name is None:
        if len(in_q or found) > 1:
            raise InputError(f"Say which attitude, with of=. Choose from: {', '.join(found)}.")
        (name,) = in_q or found
        return (in_q or found)[name][..., :3, :3]
    found |= {f"q.{key}": values for key, values in in_q.items() if key != "q"}
    if not isinstance(name, str) or name not in found:
        raise InputError(f"This run has no attitude {name!r}. {suggestion(name, found)}")
    return found[name][..., :3, :3]


class Form(NamedTuple):
    name: str | None  # None is SciPy's Rotation
    letters: str  # a quaternion's order, or the sequence of Euler angles
    degrees: bool

    @classmethod
    def checked(cls, name: Given, order: Given, sequence: Given, degrees: Given) -> "Form":
        if name is not None and (not isinstance(name, str) or name not in FORMS):
            raise InputError(
                f"form must be {' or '.join(map(repr, FORMS))}, or be left out for a SciPy "
                f"Rotation. Got {name!r}. A factor or an observable is named with of=."
            )
        takes = [key for keys in FORMS[name] for key in keys] if name else []
        for key, value in {"order": order, "sequence": sequence, "degrees": degrees}.items():
            if value and key not in takes:
                homes = [form for form, keys in FORMS.items() if key in (*keys[0], *keys[1])]
                raise InputError(f"{key} goes only with the form {' or '.join(map(repr, homes))}.")
        letters = ""
        if name == "quaternion":
            letters = checked_order("The order of the quaternion", order)
        elif name == "euler":
            letters = checked_sequence("The sequence of the Euler angles", sequence, least=3)
        return cls(name, letters, bool(checks.choice("degrees", degrees, (False, True))))

    @classmethod
    def parsed(cls, text: str) -> "Form":
        """From the likes of "euler:ZYX:degrees"."""
        name, *words = text.split(":")
        name, degrees = name.lower().replace("-", "_"), "degrees" in words
        letters = ":".join(word for word in words if word != "degrees") or None
        try:
            checks.choice("The form", name, list(FORMS))
            order, sequence = (letters, None) if name == "quaternion" else (None, letters)
            return cls.checked(name, order, sequence, degrees)
        except InputError as error:
            raise InputError(
                f"--attitudes {text}: {error} Write it like quaternion:wxyz, rotation_vector or "
                "euler:ZYX:degrees."
            ) from None

    def of(self, R: np.ndarray, before: np.ndarray | None = None) -> Any:
        """Time is the first axis. Quaternions go on from the one `before`, or start with w ≥ 0."""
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
            return _without_jumps(rows.reshape(*R.shape[:-2], 4), before)
        if self.name == "rotation_vector":
            return rotations.as_rotvec(degrees=self.degrees).reshape(R.shape[:-1])
        with warnings.catch_warnings():  # in gimbal lock the angles are not unique, but are right
            warnings.filterwarnings("ignore", "Gimbal lock")
            return rotations.as_euler(self.letters, degrees=self.degrees).reshape(R.shape[:-1])

    def columns(self, A: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """The same, and then the position of a pose."""
        numbers = self.of(A[..., :3, :3], None if before is None else before[..., :4])
        return np.concatenate([numbers, A[..., :3, 3]], axis=-1) if A.shape[-1] == 4 else numbers

    def parts(self) -> list[tuple[str, str]]:
        """The name and the unit of each number."""
        if self.name == "quaternion":
            return [(f"quaternion_{letter}", "1") for letter in self.letters]
        stem = f"euler_{self.letters}" if self.letters else self.name
        suffix, unit = ("_degrees", "degree") if self.degrees else ("", "rad")
        return [(f"{stem}{suffix}[{i}]", unit) for i in range(3)]


def _without_jumps(quaternions: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    first = quaternions[:1] if before is None else before[None]
    agreement = (np.concatenate([first, quaternions[:-1]]) * quaternions).sum(-1, keepdims=True)
    return quaternions * np.cumprod(np.where(agreement < 0, -1.0, 1.0), axis=0)
