"""The Lorentz force I·dl × B on each element of a tether that carries a given current I.

The dipole is B = B₀·(R/r)³·(n − 3·(n·u)·u), where n points to the northern geomagnetic pole, u is
the local vertical, and B₀ is the strength on the magnetic equator at the planet's radius R.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Covector, Scalar, Velocity

from ..common.string_model import OrbitingStringModel
from ..geometry import EARTH_ROTATION_RATE, angles, norm
from .base import Field, checked_field, checked_tether


class Lorentz(lgvi.Force):
    """The force on a given current along the tether, in a tilted dipole field that turns."""

    current: float = lgvi.field(check=checks.number)
    # The dipole of IGRF-13 for 2020, with its strength taken to the equatorial radius.
    equatorial_field: float = lgvi.field(2.97e-5, check=checks.number)
    tilt: float = lgvi.field(0.164, check=angles)
    pole_longitude: float = lgvi.field(0.0, check=angles)
    rotation_rate: float = lgvi.field(EARTH_ROTATION_RATE, check=checks.number)
    field: Field | None = lgvi.field(None, check=checked_field)

    glossary: ClassVar = {
        "current": ("A", "positive from the base to the body"),
        "equatorial_field": ("T", "at planet_radius, on the magnetic equator"),
        "tilt": ("rad", "of the northern geomagnetic pole from z"),
        "pole_longitude": ("rad", "of that pole from x, at t = 0"),
        "rotation_rate": ("rad/s", "of the dipole"),
        "field": ("T", "from Python: a function of (t, position), to use instead"),
    }

    def _field(self, model: OrbitingStringModel, t: Scalar, r: Array) -> Array:
        if self.field is not None:
            return checks.array("The result of Lorentz's field", self.field(t, r), (3,), unit="T")
        longitude, sin_tilt = self.pole_longitude + self.rotation_rate * t, jnp.sin(self.tilt)
        north = jnp.array(
            [sin_tilt * jnp.cos(longitude), sin_tilt * jnp.sin(longitude), jnp.cos(self.tilt)]
        )
        up = r / norm(r)
        strength = self.equatorial_field * (model.planet_radius / norm(r)) ** 3
        return strength * (north - 3 * (north @ up) * up)

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        model = checked_tether(self, model)
        q, v = model.with_reel(t, q, v)
        B = jax.vmap(lambda r: self._field(model, t, r))(model.points(q)["elements"])
        return model.point_load(
            q, v, elements=self.current * jnp.cross(model.parts().string.spans(q), B)
        )
