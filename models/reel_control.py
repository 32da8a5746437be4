"""Moments on the drum of a free reel, for the tether and the string pendulum."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

import lgvi
from lgvi import checks

from .reel import Reel


def _free_reel(force: lgvi.Force, model: Any) -> Reel:
    if not isinstance(model, Reel) or model.reel != "free":
        raise lgvi.InputError(
            f'{type(force).__name__} acts on a drum, so it needs a model with reel = "free".'
        )
    return model


class Brake(lgvi.Force):
    """Dry and viscous friction on the drum of a free reel."""

    moment: float = lgvi.field(0.0, check=checks.non_negative)
    viscosity: float = lgvi.field(0.0, check=checks.non_negative)
    creep: float = lgvi.field(0.01, check=checks.positive)

    glossary: ClassVar = {
        "moment": ("N m", "the most that dry friction gives"),
        "viscosity": ("N m s", "further moment for each rad/s of the drum"),
        "creep": ("m/s", "the pay-out rate below which dry friction fades, so that it is smooth"),
    }

    def __call__(self, model: Any, t: Any, q: Any, v: Any) -> dict[str, Any]:
        rate = _free_reel(self, model).payout_rate(v)
        dry = self.moment * rate / jnp.sqrt(rate**2 + self.creep**2)
        return model.drum_load(dry + self.viscosity * rate / model.drum_radius)


class DrumMoment(lgvi.Force):
    """The moment `law(t, q, v)` on the drum of a free reel. A positive one winds in."""

    law: Callable[[Any, Any, Any], Any] = lgvi.field(check=checks.function)

    def __call__(self, model: Any, t: Any, q: Any, v: Any) -> dict[str, Any]:
        moment = checks.number("The result of DrumMoment's law", self.law(t, q, v), unit="N m")
        return _free_reel(self, model).drum_load(moment)
