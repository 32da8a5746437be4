"""The forces of the atmosphere and of the magnetic field on the tethered spacecraft.

They enter by the Lagrange–d'Alembert principle. Each element is loaded at its midpoint, where the
material moves with the reel as well as with the mesh. The planet turns about z.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Covector, Given, Scalar, Velocity

from .common.string_model import OrbitingStringModel
from .geometry import EARTH_ROTATION_RATE, Z, angles, dot, norm, safe_norm

_SCALE_HEIGHT = 53628.0  # m
# How many such scale heights below and above 300 km the default air is half as dense as the table
# that it comes from: at about 190 and 650 km.
_BELOW, _ABOVE = 2.0, 6.5
_THIN_AIR = (
    "a spacecraft is too far {} reference_altitude for the default scale_height of drag, which "
    "makes the air there too thin by a factor of two or more. Give reference_altitude, "
    "reference_density and scale_height for that height, or a function as density."
)

Field = Callable[[Scalar, Array], Given]  # a function of the time and one position


def _checked_field(name: str, value: Given) -> Field | None:
    """Check and return a user's function of time and position, or None."""
    return None if value is None else checks.function(name, value)


def _checked_tether(force: lgvi.Force, model: lgvi.Model) -> OrbitingStringModel:
    """Return the model if it is a tether in orbit, or raise an error that names the force."""
    if not isinstance(model, OrbitingStringModel):
        raise lgvi.InputError(
            f"{type(force).__name__} is a force on the tethered spacecraft, "
            f"not on {type(model).__name__}."
        )
    return model


class Drag(lgvi.Force):
    """Drag on the tether and both spacecraft, in an exponential atmosphere that turns.

    The force is ½·C·ρ·A·|u|·u, for the wind u relative to the material. The density ρ falls
    exponentially with the altitude.
    """

    diameter: float = lgvi.field(check=checks.non_negative)
    base_area: float = lgvi.field(check=checks.non_negative)
    body_area: float = lgvi.field(check=checks.non_negative)
    coefficient: float = lgvi.field(2.2, check=checks.non_negative)
    # Vallado, Fundamentals of Astrodynamics and Applications, has these for 300 to 350 km.
    reference_altitude: float = lgvi.field(300e3, check=checks.number)
    reference_density: float = lgvi.field(2.418e-11, check=checks.non_negative)
    scale_height: float = lgvi.field(_SCALE_HEIGHT, check=checks.positive)
    rotation_rate: float = lgvi.field(EARTH_ROTATION_RATE, check=checks.number)
    density: Field | None = lgvi.field(None, check=_checked_field)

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

    def cautions(
        self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity
    ) -> dict[str, Scalar]:
        """Warn far from the reference altitude, unless the air's profile is the user's own."""
        has_own_air = self.density is not None or type(self)._density is not Drag._density
        if has_own_air or not isinstance(model, OrbitingStringModel):
            return {}
        r = model.points(model.with_reel(t, q)[0])
        altitudes = norm(jnp.stack([r["base"], r["body"]])) - model.planet_radius
        heights = (altitudes - self.reference_altitude) / self.scale_height
        area = self.diameter + self.base_area + self.body_area
        acts = self.coefficient * self.reference_density * area > 0
        margins = {"below": heights.min() + _BELOW, "above": _ABOVE - heights.max()}
        applies = acts & (self.scale_height == _SCALE_HEIGHT)
        return {_THIN_AIR.format(side): jnp.where(applies, x, 0.0) for side, x in margins.items()}

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        model = _checked_tether(self, model)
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

        spans = model.parts().string.spans(q)
        elements = jax.vmap(element_drag)(spans, r["elements"], velocity["elements"])
        base = drag(self.base_area, r["base"], wind(r["base"], velocity["base"]))
        body = drag(self.body_area, r["body"], wind(r["body"], velocity["body"]))
        return model.point_load(q, v, elements=elements, base=base, body=body)


class Lorentz(lgvi.Force):
    """The force on a given current along the tether, in a tilted dipole field that turns.

    Each element feels I·dl × B. The dipole is B = B₀·(R/r)³·(n − 3·(n·u)·u), where n points to the
    northern geomagnetic pole, u is the local vertical, and B₀ is the strength on the magnetic
    equator at the planet's radius R.
    """

    current: float = lgvi.field(check=checks.number)
    # The dipole of IGRF-13 for 2020, with its strength taken to the equatorial radius.
    equatorial_field: float = lgvi.field(2.97e-5, check=checks.number)
    tilt: float = lgvi.field(0.164, check=angles)
    pole_longitude: float = lgvi.field(0.0, check=angles)
    rotation_rate: float = lgvi.field(EARTH_ROTATION_RATE, check=checks.number)
    field: Field | None = lgvi.field(None, check=_checked_field)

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
        equatorial = sin_tilt * jnp.cos(longitude), sin_tilt * jnp.sin(longitude)
        north = jnp.array([*equatorial, jnp.cos(self.tilt)])
        up = r / norm(r)
        strength = self.equatorial_field * (model.planet_radius / norm(r)) ** 3
        return strength * (north - 3 * (north @ up) * up)

    def __call__(self, model: lgvi.Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        model = _checked_tether(self, model)
        q, v = model.with_reel(t, q, v)
        B = jax.vmap(lambda r: self._field(model, t, r))(model.points(q)["elements"])
        spans = model.parts().string.spans(q)
        return model.point_load(q, v, elements=self.current * jnp.cross(spans, B))
