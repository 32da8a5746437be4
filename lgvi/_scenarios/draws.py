"""A sweep's random draws, which leave an attitude an attitude and an inertia symmetric."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from .._errors import InputError
from .._inputs.attitudes import is_rigid, is_scipys, wants_scipys
from ..typing import Given
from .attitudes import as_array, is_in_degrees, turned
from .keys import REQUIRED, Key
from .values import holds_table

Form = dict[str, Given]  # some of mean, sigma, low and high
Accepts = Callable[[Any], bool]  # whether the scenario can start with this value for the key

_LIMITS = ("sigma", "low", "high")


def drawn(
    path: str, form: Form, key: Key, nominal: Given, count: int, seed: list[int], accepts: Accepts
) -> list[Given]:
    name, given = f"sweep.{path}", form.get("mean", nominal)
    if given is None or given is REQUIRED:
        if "sigma" in form:
            raise InputError(f"{name} needs a mean, as the scenario gives it no value.")
        given = 0.0
    centre = as_array(f"To be drawn at random, {path}", given)
    limits = {part: np.asarray(form[part], float) for part in _LIMITS if part in form}
    if _is_attitude(path, key, given, centre, accepts):
        if "degrees" not in form and is_in_degrees(given):
            raise InputError(
                f"{name} turns an attitude that is given in degrees. Add degrees = true to the "
                "draw if its angles are in degrees too, or degrees = false if they are in radians."
            )
        changes = _changes(name, centre, limits, form.get("degrees", False))
        return turned(centre, _numbers(name, changes, count, seed)).tolist()
    if "degrees" in form:
        raise InputError(f"{name} is no attitude, so leave degrees out, and give it in SI units.")

    like = np.zeros(()) if nominal is None or nominal is REQUIRED else as_array(path, nominal)
    if key.check is checks.inertia and 2 in map(np.ndim, (centre, like, *limits.values())):
        centre, like = (np.diag(x) if x.ndim == 1 else x for x in (centre, like))
    if is_symmetric := _stays_symmetric(path, key, centre):
        limits = _on_diagonal(centre, limits, _is_inertia(path, key))
    try:
        centre, _, *spread = np.broadcast_arrays(centre, like, *limits.values())
    except ValueError:
        raise InputError(
            f"{name} must have single numbers, or arrays shaped like its value."
        ) from None
    limits = dict(zip(limits, spread, strict=True))
    values = _numbers(name, limits | {"mean": centre}, count, seed)
    if is_symmetric and all(map(_is_symmetric, spread)):
        values = np.triu(values) + np.triu(values, 1).mT
    elif is_symmetric and _is_inertia(path, key):
        raise InputError(
            f"{name} must stay symmetric, so give single numbers, a row for the diagonal, or "
            "symmetric matrices."
        )
    return values.tolist()


def _numbers(name: str, form: dict[str, np.ndarray], count: int, seed: list[int]) -> np.ndarray:
    """Uniform or normal. Bounds replace only the draws that fall outside them."""
    generator, shape = np.random.default_rng(seed), (count, *form["mean"].shape)
    if "sigma" not in form:
        return generator.uniform(form["low"], form["high"], shape)
    values = generator.normal(form["mean"], form["sigma"], shape)
    mean, sigma, low, high = (
        np.broadcast_to(x, shape)
        for x in (form["mean"], form["sigma"], form.get("low", -np.inf), form.get("high", np.inf))
    )
    if ((mean < low) | (mean > high)).any():
        raise InputError(
            f"{name} must have its mean, {form['mean'].tolist()!r:.80}, between low and high."
        )
    outside = ((values < low) | (values > high)) & (low < high)
    if outside.any():
        from scipy.stats import truncnorm

        shares = np.random.default_rng([*seed, 1]).random(shape)[outside]
        a, b = ((bound - mean)[outside] / sigma[outside] for bound in (low, high))
        values[outside] = truncnorm.ppf(shares, a, b, mean[outside], sigma[outside])
    return np.clip(values, low, high)


def _changes(
    name: str, centre: np.ndarray, limits: dict[str, np.ndarray], degrees: bool
) -> dict[str, np.ndarray]:
    """The form of the angles by which an attitude is turned, and of the move of a pose."""
    moves = centre.shape[-1] == 4 and any(x.shape[-1:] == (6,) for x in limits.values())
    scale = np.array([np.pi / 180 if degrees else 1.0] * 3 + [1.0] * 3 * moves)
    shape = (*centre.shape[:-2], len(scale))
    try:
        limits = {part: np.broadcast_to(x, shape) * scale for part, x in limits.items()}
    except ValueError:
        raise InputError(
            f"{name} turns an attitude, so give one angle, or three: one for each of the body's "
            "axes. A pose takes three more, for its position."
        ) from None
    return limits | {"mean": np.zeros(shape)}


def _is_inertia(path: str, key: Key) -> bool:
    return key.check is checks.inertia or "inertia" in path.lower()


def _is_symmetric(A: np.ndarray) -> bool:
    return np.allclose(A, A.mT, rtol=0, atol=1e-6 * abs(A[np.isfinite(A)]).max(initial=0))


def _is_attitude(path: str, key: Key, given: Given, centre: np.ndarray, accepts: Accepts) -> bool:
    """The numbers settle it, but for a matrix such as the identity, which may be an inertia too."""
    if not is_rigid(centre):
        return False
    is_declared = key.check is checks.rotation or wants_scipys(key.kind, key.default)
    if is_declared or any(map(_says_so, (given, key.default))):
        return True
    if _is_inertia(path, key) or key.unit.partition(",")[0] not in ("", "1", "rad"):
        return False
    if not _is_symmetric(centre) or re.search(r"attitude|orientation|rotation", path.lower()):
        return True
    if accepts(centre.tolist()) and not accepts((1.1 * centre).tolist()):
        return True
    warnings.warn(
        f"sweep.{path} is drawn as a matrix of numbers. If it is an attitude, give its mean as a "
        "table, such as { rotation_vector = [0, 0, 0] }. If not, give its unit in the glossary.",
        stacklevel=1,
    )
    return False


def _says_so(value: Given) -> bool:
    return is_scipys(value) or holds_table(value)


def _stays_symmetric(path: str, key: Key, centre: np.ndarray) -> bool:
    """An inertia does, and so does a field that looks like one, such as a matrix of stiffness."""
    if centre.ndim < 2 or centre.shape[-1] != centre.shape[-2] or not centre.size:
        return False
    if not _is_symmetric(centre):
        return False
    is_field = not path.startswith("initial.") and "," not in key.unit
    is_like_one = is_field and centre.any() and np.linalg.eigvalsh(centre).min() >= 0
    return bool(_is_inertia(path, key) or is_like_one)


def _on_diagonal(
    centre: np.ndarray, limits: dict[str, np.ndarray], is_inertia: bool
) -> dict[str, np.ndarray]:
    """Of a symmetric matrix, a row of limits concerns the diagonal, and so does a single bound."""
    size, is_normal = centre.shape[-1], "sigma" in limits
    has_row = any(x.shape == (size,) for x in limits.values())
    elsewhere = {"sigma": 0.0, "low": -np.inf, "high": np.inf}

    def placed(part: str, x: np.ndarray) -> np.ndarray:
        is_bound = part != "sigma" and not x.ndim and (is_normal or is_inertia or has_row)
        if x.shape != (size,) and not is_bound:
            return x
        return np.where(np.eye(size), x, elsewhere[part] if is_normal else centre)

    return {part: placed(part, x) for part, x in limits.items()}
