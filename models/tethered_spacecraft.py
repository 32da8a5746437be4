"""The tethered spacecraft of Lee, Leok and McClamroch."""

from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp

import lgvi
from lgvi import checks

from . import orbits
from .elastic_string import ReeledString
from .geometry import AXES, EARTH_GRAVITATIONAL_PARAMETER, EARTH_RADIUS, Y, angles, dot
from .tether_start import tether_start


class TetheredSpacecraft(ReeledString):
    """Two rigid spacecraft in orbit, joined by an elastic tether from a reel in the base."""

    base_mass: float = lgvi.field(490.0, check=checks.positive)
    base_inertia: jax.Array = lgvi.field((5675.8, 5675.8, 6125.0), check=checks.inertia)
    exit_point: jax.Array = lgvi.field((0.5, 0.0, 1.0), check=checks.vector)
    drum_mass: float = lgvi.field(10.0, check=checks.non_negative)
    drum_inertia: float = 1.25
    length: float = 120e3
    linear_density: float = 0.0247
    axial_stiffness: float = 659700.0
    body_mass: float = 150.0
    body_inertia: jax.Array = lgvi.field((500.0, 500.0, 300.0), check=checks.inertia)
    body_center: jax.Array = lgvi.field((0.0, 0.0, 1.0), check=checks.vector)
    gravitational_parameter: float = lgvi.field(
        EARTH_GRAVITATIONAL_PARAMETER, check=checks.non_negative
    )
    planet_radius: float = lgvi.field(EARTH_RADIUS, check=checks.non_negative)
    j2: float = lgvi.field(0.0, check=checks.number, switch=True)

    glossary: ClassVar = {
        "base_mass": ("kg", "of the base, without drum or tether"),
        "base_inertia": ("kg m^2", "about its centre of mass: 3 values or a 3x3 matrix"),
        "exit_point": ("m", "where the tether leaves the base, in its frame"),
        "drum_mass": ("kg", "of the empty drum"),
        "gravitational_parameter": ("m^3/s^2", "the planet's GM"),
        "planet_radius": ("m", "the planet's radius"),
        "j2": ("1", "the planet's oblateness; the Earth's is 1.08263e-3"),
        "deployed_length": ("m", "off the reel, unstretched; at first 20 km, or as commanded"),
        "inclination": ("rad", "turns the whole start about x"),
        "swing": (
            "rad",
            "the tether's angles from the vertical: [ahead, towards the orbit normal]",
        ),
        "in_plane_angle": ("rad", "of the tether from the vertical; positive with the body ahead"),
        "out_of_plane_angle": ("rad", "of the tether; positive towards the orbit normal"),
        "body_perigee": (
            "m",
            "least altitude of the body, if released now; on escape, from now on",
        ),
        "body_apogee": ("m", "greatest altitude of the body, if released now; infinite on escape"),
        "altitude": ("m", "height of the circular orbit"),
        "direction": ("", "which way the tether points"),
        "base_kick": ("m/s", "added to the base's velocity"),
        "base_position": ("m", "the base's centre of mass"),
        "base_attitude": ("1", "rotation from the base's frame to space"),
        "base_angular_velocity": ("rad/s", "in the base's frame"),
        "base_lump": ("m", "centre of mass of the base with half an element"),
        "angular_x": ("kg m^2/s", "angular momentum about x"),
        "angular_y": ("kg m^2/s", "angular momentum about y"),
        "angular_z": ("kg m^2/s", "angular momentum about z"),
    }

    @property
    def group(self) -> lgvi.Product:
        base = {"base_lump": lgvi.Euclidean(3), "base_attitude": lgvi.SO3()}
        return lgvi.Product(**base, **self._string_factors())

    def base_share(self, q: Any) -> Any:
        """How far the base's lump lies along the way from its centre to the exit point."""
        half_element = self.element_mass(q) / 2
        return half_element / (self.carried_mass(q) + half_element)

    def base_position(self, q: Any) -> Any:
        return q["base_lump"] - self.base_share(q) * (q["base_attitude"] @ self.exit_point)

    def exit_position(self, q: Any) -> Any:
        return q["base_lump"] + (1 - self.base_share(q)) * (q["base_attitude"] @ self.exit_point)

    def exit_motion(self, q: Any, v: Any) -> tuple[Any, Any]:
        R, spin = q["base_attitude"], v["base_attitude"]
        arm, swing = R @ self.exit_point, R @ jnp.cross(spin, self.exit_point)
        base = (
            v["base_lump"] - self.base_share(q) * swing - self.rate_of(self.base_share, q, v) * arm
        )
        energy = (self.carried_mass(q) * dot(base, base) + spin @ self.base_inertia @ spin) / 2
        return base + swing, energy

    def carried_mass(self, q: Any) -> Any:
        """Of the base, with its drum and the stored tether."""
        return self.base_mass + self.drum_mass + self.stored_mass(q)

    def points(self, q: Any) -> dict[str, Any]:
        return {"base": self.base_position(q), **super().points(q)}

    def point_velocities(self, q: Any, v: Any) -> dict[str, Any]:
        swing = q["base_attitude"] @ jnp.cross(v["base_attitude"], self.exit_point)
        return {"base": self.exit_motion(q, v)[0] - swing, **super().point_velocities(q, v)}

    def potential(self, r: Any) -> Any:
        """Of a unit mass at each point."""
        return orbits.potential(r, self.gravitational_parameter, self.planet_radius, self.j2)

    def gravity(self, r: Any) -> Any:
        return -jax.grad(lambda r: self.potential(r).sum())(r)

    def gravitational_energy(self, q: Any) -> Any:
        r = self.points(q)
        return (
            self.carried_mass(q) * self.potential(r["base"])
            + self.element_mass(q) * jnp.sum(self.potential(r["elements"]))
            + self.body_mass * self.potential(r["body"])
        )

    def exit_response(self, q: Any) -> tuple[Any, Any]:
        """The base falls freely, and the half element that moves with it takes some of the pull."""
        r = self.points(q)
        return self.gravity(r["elements"][0]) - self.gravity(r["base"]), 1 - self.base_share(q)

    def force(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        """The paper's drum moment turns the base the other way, as `drum_load` does not."""
        load = super().force(t, q, v)
        if self.reel != "free":
            return load
        return load | {"base_attitude": load.get("base_attitude", 0.0) - self.drum_moment * Y}

    def turning(self, q: Any, spin: Any) -> dict[str, Any]:
        return {
            "base_lump": jnp.cross(spin, q["base_lump"]),
            "base_attitude": q["base_attitude"].T @ spin,
            **super().turning(q, spin),
        }

    def symmetries(self, q: Any) -> dict[str, Any]:
        axes = "xyz" if lgvi.is_off(self.j2) else "z"
        return {f"angular_{name}": self.turning(q, AXES[name]) for name in axes}

    def observables(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        shared, (q, v) = super().observables(t, q, v), self.with_reel(t, q, v)
        r, velocity = self.points(q), self.point_velocities(q, v)
        momentum = (
            self.carried_mass(q) * velocity["base"]
            + self.element_mass(q) * velocity["elements"].sum(axis=0)
            + self.body_mass * velocity["body"]
        )
        line = self.end_position(q) - self.exit_position(q)
        in_plane, out_of_plane = orbits.libration(line, r["base"], momentum)
        perigee, apogee = orbits.apsides(r["body"], velocity["body"], self.gravitational_parameter)
        return {
            "base_position": r["base"],
            "base_attitude": q["base_attitude"],
            "base_angular_velocity": v["base_attitude"],
            **shared,
            "in_plane_angle": in_plane,
            "out_of_plane_angle": out_of_plane,
            "body_perigee": perigee - self.planet_radius,
            "body_apogee": apogee - self.planet_radius,
        }

    def initial_state(
        self,
        altitude: float = 300e3,
        deployed_length: float | None = None,
        direction: Literal["down", "up"] = "down",
        base_kick: Any = (0, 0, 0),
        body_kick: Any = (0, 0, 0),
        start: Literal["unstretched", "equilibrium"] = "unstretched",
        inclination: float = 0.0,
        swing: Any = (0, 0),
    ) -> lgvi.State:
        """The tether is straight, and the base is at this altitude on the x axis.

        By default it is the paper's start: unstretched, with each part at the circular speed for
        its own radius. In equilibrium, or with any swing, the whole turns at the orbital rate.
        """
        radius = self.planet_radius + checks.non_negative("altitude", altitude)
        checks.positive("planet_radius + altitude", radius)
        q, v, strain = tether_start(
            self,
            self._reel_at_start(deployed_length, default=20e3),
            radius,
            side={"down": -1.0, "up": 1.0}[checks.choice("direction", direction, ("down", "up"))],
            swing=(swing := angles("swing", swing, (2,))),
            may_swing=not lgvi.is_off(swing),
            inclination=angles("inclination", inclination),
            kicks=(checks.vector("base_kick", base_kick), checks.vector("body_kick", body_kick)),
            start=checks.choice("start", start, ("unstretched", "equilibrium")),
        )
        need = "be large enough for the tether to hang at less than twice its length"
        checks.require("axial_stiffness", lambda _, x: x < 1, need, self.axial_stiffness, strain)
        return self.state(q, v)
