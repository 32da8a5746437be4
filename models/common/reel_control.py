"""Moments on the drum of a free reel, for any assembly that has one.

They enter the Lagrange–d'Alembert principle as the moment u does in the paper's (14), but without
its reaction on the base. `Reel.drum_load` says why.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

import lgvi
from lgvi import checks
from lgvi.typing import Configuration, Covector, Given, Scalar, Velocity

from ..parts import Assembly, Reel


def _free_reel(force: lgvi.Force, model: lgvi.Model) -> Reel:
    """Return the one free reel of the model, or raise an `InputError` that names the force."""
    parts = model.all_parts() if isinstance(model, Assembly) else []
    reels = [part for part in parts if isinstance(part, Reel) and part.mode == "free"]
    if len(reels) != 1:
        raise lgvi.InputError(
            f'{type(force).__name__} acts on a drum, so it needs a model with reel = "free", or '
            f"with just one free Reel. This has {len(reels)}."
        )
    return reels[0]


class Brake(lgvi.Force):
    """Dry and viscous friction on the drum of a free reel.

    At the pay-out rate w, the moment is moment·w/√(w² + creep²) + viscosity·w/drum_radius.
    """

    moment: float = lgvi.field(0.0, check=checks.non_negative)
    viscosity: float = lgvi.field(0.0, check=checks.non_negative)
    creep: float = lgvi.field(0.01, check=checks.positive)

    glossary: ClassVar = {
        "moment": ("N m", "the most that dry friction gives"),
        "viscosity": ("N m s", "further moment for each rad/s of the drum"),
        "creep": ("m/s", "the pay-out rate below which dry friction fades, so that it is smooth"),
    }

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        reel = _free_reel(self, model)
        rate = reel.payout_rate(v)
        dry = self.moment * rate / jnp.sqrt(rate**2 + self.creep**2)
        return reel.drum_load(dry + self.viscosity * rate / reel.drum_radius)


class DrumMoment(lgvi.Force):
    """The moment `law(t, q, v)` on the drum of a free reel. A positive one winds in."""

    law: Callable[[Scalar, Configuration, Velocity], Given] = lgvi.field(check=checks.function)

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        moment = checks.number("The result of DrumMoment's law", self.law(t, q, v), unit="N m")
        return _free_reel(self, model).drum_load(moment)
