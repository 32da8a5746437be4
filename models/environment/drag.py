"""Aerodynamic drag: ½·C·ρ·A·|u|·u, for the wind u relative to the material.

The density ρ falls exponentially with the altitude, and the air turns with the planet.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Covector, Scalar, Velocity

from ..common.string_model import OrbitingStringModel
from ..geometry import EARTH_ROTATION_RATE, Z, dot, norm, safe_norm
from .base import Field, checked_field, checked_tether


class Drag(lgvi.Force):
    """Drag on the tether and both spacecraft, in an exponential atmosphere that turns."""

    diameter: float = lgvi.field(check=checks.non_negative)
    base_area: float = lgvi.field(check=checks.non_negative)
    body_area: float = lgvi.field(check=checks.non_negative)
    coefficient: float = lgvi.field(2.2, check=checks.non_negative)
    # Vallado, Fundamentals of Astrodynamics and Applications, has these for 300 to 350 km.
    reference_altitude: float = lgvi.field(300e3, check=checks.number)
    reference_density: float = lgvi.field(2.418e-11, check=checks.non_negative)
    scale_height: float = lgvi.field(53628.0, check=checks.positive)
    rotation_rate: float = lgvi.field(EARTH_ROTATION_RATE, check=checks.number)
    density: Field | None = lgvi.field(None, check=checked_field)

    glossary: ClassVar = {
        "diameter": ("m", "of the tether"),
        "base_area": ("m^2", "the base's cross-section"),
        "body_area": ("m^2", "the body's cross-section"),
        "coefficient": ("1", "of drag, for all three"),
        "reference_altitude": ("m", "where the density is reference_density"),
        "reference_density": ("kg/m^3", "of the air"),
        "scale_height": ("m", "over which the density falls by e"),
        "rotation_rate": ("rad/s", "of the atmosphere"),
        "density": ("kg/m^3", "from Python: a function of (t, position), to use instead"),
    }

    def _density(self, model: OrbitingStringModel, t: Scalar, r: Array) -> Array:
        if self.density is not None:
            return checks.number("The result of Drag's density", self.density(t, r), unit="kg/m^3")
        height = norm(r) - model.planet_radius - self.reference_altitude
        return self.reference_density * jnp.exp(-height / self.scale_height)

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        model = checked_tether(self, model)
        q, v = model.with_reel(t, q, v)
        r, velocity = model.points(q), model.point_velocities(q, v)

        def wind(r: Array, velocity: Array) -> Array:
            return self.rotation_rate * jnp.cross(Z, r) - velocity

        def drag(area: Scalar, r: Array, wind: Array) -> Array:
            return self.coefficient * area * self._density(model, t, r) / 2 * safe_norm(wind) * wind

        def element_drag(span: Array, r: Array, velocity: Array) -> Array:
            """Return the drag on one element, from the part of the wind that is normal to it."""
            flow, along = wind(r, velocity), span / norm(span)
            return drag(self.diameter * norm(span), r, flow - dot(flow, along) * along)

        return model.point_load(
            q,
            v,
            elements=jax.vmap(element_drag)(
                model.parts().string.spans(q), r["elements"], velocity["elements"]
            ),
            base=drag(self.base_area, r["base"], wind(r["base"], velocity["base"])),
            body=drag(self.body_area, r["body"], wind(r["body"], velocity["body"])),
        )
