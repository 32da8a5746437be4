"""The input checks that the forces of the environment share."""

from collections.abc import Callable

import lgvi
from lgvi import checks
from lgvi.typing import Array, Given, Scalar

from ..common.string_model import OrbitingStringModel

Field = Callable[[Scalar, Array], Given]  # a function of the time and one position


def checked_field(name: str, value: Given) -> Field | None:
    """Check and return a user's function of time and position, or None."""
    return None if value is None else checks.function(name, value)


def checked_tether(force: lgvi.Force, model: lgvi.Model) -> OrbitingStringModel:
    """Return the model if it is a tether in orbit, or raise an error that names the force."""
    if not isinstance(model, OrbitingStringModel):
        raise lgvi.InputError(
            f"{type(force).__name__} is a force on the tethered spacecraft, "
            f"not on {type(model).__name__}."
        )
    return model
