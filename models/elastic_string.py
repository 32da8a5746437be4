"""The string, reel and end body that the tether and the string pendulum share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks

from .geometry import dot, norm
from .locked import Locked

MAX_ELEMENTS = 5000


def _element_count(name: str, value: Any) -> int:
    count = checks.count(name, value)
    checks.require(
        name, lambda n: n <= MAX_ELEMENTS, f"be at most {MAX_ELEMENTS}, the limit", count
    )
    return count


class ReeledString(lgvi.MechanicalModel):
    """A string of linear elements that runs from a reel, through an exit point, to a rigid body.

    The elements share the deployed length equally, so the mesh moves along the material as the
    reel turns. The exit point is the first node, and a subclass says where it is.

    The coordinates of an end are those of its lump: the centre of mass of the rigid body together
    with half of the element that it holds. The total momentum then involves no attitude. If it
    did, a quadrature's error in that term would grow with the speed of the whole system, and in
    orbit would swamp the body's own inertia.
    """

    reel: Literal["locked", "free"] = "locked"
    carnot: Literal["published", "dissipative", "none"] = "published"
    drum_radius: float = lgvi.field(0.5, check=checks.positive)
    drum_inertia: float = lgvi.field(check=checks.non_negative)
    drum_moment: float = lgvi.field(0.0, check=checks.number)
    length: float = lgvi.field(check=checks.positive)
    wound_in_share: float = lgvi.field(0.01, check=checks.non_negative)
    linear_density: float = lgvi.field(check=checks.positive)
    axial_stiffness: float = lgvi.field(check=checks.positive)
    elements: int = lgvi.field(20, check=_element_count)
    body_mass: float = lgvi.field(check=checks.positive)
    body_inertia: jax.Array = lgvi.field(check=checks.inertia)
    body_center: jax.Array = lgvi.field(check=checks.vector)

    glossary: ClassVar = {
        "reel": ("", "whether the drum can turn"),
        "carnot": ("", "the force from the jump in strain at the exit"),
        "drum_radius": ("m", "the drum's radius"),
        "drum_inertia": ("kg m^2", "of the empty drum, about its axle"),
        "drum_moment": ("N m", "on a free drum; positive winds in"),
        "length": ("m", "of the whole string, unstretched"),
        "wound_in_share": ("1", "winding in stops at this share of the starting length"),
        "linear_density": ("kg/m", "mass of unstretched string"),
        "axial_stiffness": ("N", "EA: Young's modulus times the cross-section"),
        "elements": ("1", "finite elements in the deployed string"),
        "body_mass": ("kg", "of the body at the end"),
        "body_inertia": ("kg m^2", "about the attachment point: 3 values or a 3x3 matrix"),
        "body_center": ("m", "centre of mass from the attachment point, in the body frame"),
        "body_kick": ("m/s", "added to the velocity of the string's end"),
        "deployed_length": ("m", "string off the reel, unstretched"),
        "stretched_length": ("m", "string off the reel, as stretched"),
        "tether_end": ("m", "where the string meets the body"),
        "body_attitude": ("1", "rotation from the body's frame to space"),
        "body_angular_velocity": ("rad/s", "in the body's frame"),
        "nodes": ("m", "positions of the nodes, from the exit point on"),
        "strain": ("1", "of each element"),
        "rigid_kinetic_energy": ("J", "of the bodies, the reel and the stored string"),
        "tether_kinetic_energy": ("J", "of the deployed string"),
        "gravitational_energy": ("J", "of the whole system"),
        "elastic_energy": ("J", "of the deployed string"),
        "starting_length": ("m", "the deployed length at the start"),
        "inner_nodes": ("m", "the nodes between the two ends"),
        "body_lump": ("m", "centre of mass of the body with half an element"),
    }

    def __post_init__(self) -> None:
        def positive_about_center(J: np.ndarray, m: np.ndarray, c: np.ndarray) -> np.ndarray:
            return (
                np.linalg.eigvalsh(J - m * (c @ c * np.eye(3) - np.outer(c, c))) > -1e-12 * J.max()
            )

        checks.require(
            "body_inertia",
            positive_about_center,
            "include the parallel-axis term of body_mass at body_center, as it is taken about the "
            "attachment point: raise it, or shorten body_center",
            *(self.body_inertia, self.body_mass, self.body_center),
        )
        if self.reel == "locked":
            need = 'be 0 while the reel is locked: set reel = "free" to drive the drum'
            checks.require("drum_moment", lambda u: u == 0, need, self.drum_moment)

    @abc.abstractmethod
    def exit_position(self, q: Any) -> Any:
        """Where the string leaves the reel."""

    @abc.abstractmethod
    def exit_motion(self, q: Any, v: Any) -> tuple[Any, Any]:
        """The velocity of that point, and the kinetic energy of whatever carries it."""

    @abc.abstractmethod
    def gravitational_energy(self, q: Any) -> Any:
        """Of the whole system."""

    def _string_factors(self) -> dict[str, lgvi.LieGroup]:
        return {
            "deployed_length": Locked() if self.reel == "locked" else lgvi.Euclidean(),
            "starting_length": Locked(),
            "inner_nodes": lgvi.Euclidean(self.elements - 1, 3),
            "body_lump": lgvi.Euclidean(3),
            "body_attitude": lgvi.SO3(),
        }

    def body_share(self, q: Any) -> Any:
        """How far the body's lump lies along the way from the string's end to the body's centre."""
        return self.body_mass / (self.body_mass + self.element_mass(q) / 2)

    def rate_of(self, share: Callable[[Any], Any], q: Any, v: Any) -> Any:
        """A share changes with the deployed length alone."""
        if self.reel == "locked":
            return 0.0
        length, rate = ({"deployed_length": x["deployed_length"]} for x in (q, v))
        return jax.jvp(share, (length,), (rate,))[1]

    def end_position(self, q: Any) -> Any:
        """Where the string is attached to the body."""
        return q["body_lump"] - self.body_share(q) * (q["body_attitude"] @ self.body_center)

    def end_motion(self, q: Any, v: Any) -> tuple[Any, Any]:
        """The velocity of that point, and the kinetic energy of the body."""
        R, spin = q["body_attitude"], v["body_attitude"]
        arm, swing = R @ self.body_center, R @ jnp.cross(spin, self.body_center)
        end = (
            v["body_lump"] - self.body_share(q) * swing - self.rate_of(self.body_share, q, v) * arm
        )
        return end, self.body_mass * dot(end, end / 2 + swing) + spin @ self.body_inertia @ spin / 2

    def nodes(self, q: Any) -> jax.Array:
        """All elements + 1 of them, the exit point first."""
        return jnp.vstack([self.exit_position(q), q["inner_nodes"], self.end_position(q)])

    def element_length(self, q: Any) -> Any:
        """Unstretched."""
        return q["deployed_length"] / self.elements

    def element_mass(self, q: Any) -> Any:
        return self.linear_density * self.element_length(q)

    def stored_mass(self, q: Any) -> Any:
        return self.linear_density * (self.length - q["deployed_length"])

    def payout_rate(self, v: Any) -> Any:
        return 0.0 if self.reel == "locked" else v["deployed_length"]

    def strain(self, q: Any) -> jax.Array:
        return norm(jnp.diff(self.nodes(q), axis=0)) * (1 / self.element_length(q)) - 1

    def body_position(self, q: Any) -> Any:
        """Of its centre of mass."""
        return q["body_lump"] + (1 - self.body_share(q)) * (q["body_attitude"] @ self.body_center)

    def reel_mass(self, q: Any) -> Any:
        """The inertia that the drum and the stored string set against the pay-out."""
        return self.stored_mass(q) + self.drum_inertia / self.drum_radius**2

    def kinetic_energies(self, q: Any, v: Any) -> tuple[Any, Any]:
        """Of everything rigid, and of the deployed string."""
        (at_exit, carrier), (at_end, body) = self.exit_motion(q, v), self.end_motion(q, v)
        rigid = carrier + body + self.reel_mass(q) * self.payout_rate(v) ** 2 / 2

        # Material passes the exit at the pay-out rate, and other nodes at a part that falls to 0.
        # Its velocity is linear along each element, so the integral is exact.
        velocities = jnp.vstack([at_exit, v["inner_nodes"], at_end])
        flow = jnp.diff(self.nodes(q), axis=0) * (self.payout_rate(v) / self.element_length(q))
        part = np.linspace(1, 0, self.elements + 1)[:, None]
        first, second = velocities[:-1] + part[:-1] * flow, velocities[1:] + part[1:] * flow
        return rigid, self.element_mass(q) / 6 * jnp.sum(first**2 + first * second + second**2)

    def elastic_energy(self, q: Any) -> Any:
        return self.axial_stiffness * self.element_length(q) / 2 * jnp.sum(self.strain(q) ** 2)

    def kinetic_energy(self, t: Any, q: Any, v: Any) -> Any:
        return sum(self.kinetic_energies(q, v))

    def potential_energy(self, t: Any, q: Any) -> Any:
        return self.gravitational_energy(q) + self.elastic_energy(q)

    def force(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        if self.reel == "locked":
            return {}
        winding_in = self._carnot_force(q, v) + self.drum_moment / self.drum_radius
        return {"deployed_length": -winding_in}

    def limits(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        """Elements stiffen without bound as they shorten, so winding in stops short of zero."""
        if self.reel == "locked":
            return {}
        return {
            "reel empty": self.length - q["deployed_length"],
            "reel wound in": q["deployed_length"] - self.wound_in_share * q["starting_length"],
        }

    def _carnot_force(self, q: Any, v: Any) -> Any:
        """The paper's Q, which accounts for the jump in strain at the exit."""
        rate, strain = self.payout_rate(v), self.strain(q)[0]
        EA, momentum_flux = self.axial_stiffness, self.linear_density * rate**2
        if self.carnot == "published":
            return -(EA + momentum_flux) * strain**2 / 2
        if self.carnot == "dissipative":
            return jnp.where(rate > 0, (EA - momentum_flux) * strain**2 / 2, 0.0)
        return 0.0

    def _string_rotation(self, q: Any, axis: Any) -> dict[str, Any]:
        """The velocity of the string and body in a unit turn about an axis through the origin."""
        return {
            "inner_nodes": jnp.cross(axis, q["inner_nodes"]),
            "body_lump": jnp.cross(axis, q["body_lump"]),
            "body_attitude": q["body_attitude"].T @ axis,
        }

    def observables(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        rigid, string = self.kinetic_energies(q, v)
        return {
            "tether_end": self.end_position(q),
            "body_attitude": q["body_attitude"],
            "body_angular_velocity": v["body_attitude"],
            "deployed_length": q["deployed_length"],
            "stretched_length": jnp.sum(norm(jnp.diff(self.nodes(q), axis=0))),
            "nodes": self.nodes(q),
            "strain": self.strain(q),
            "rigid_kinetic_energy": rigid,
            "tether_kinetic_energy": string,
            "gravitational_energy": self.gravitational_energy(q),
            "elastic_energy": self.elastic_energy(q),
        }

    def _deployed(self, length: Any) -> dict[str, Any]:
        deployed = checks.positive("deployed_length", length)
        need = "not exceed the model's length"
        checks.require("deployed_length", np.less_equal, need, deployed, self.length)
        return {"deployed_length": deployed, "starting_length": deployed}

    def _straight(self, q: Any, direction: Any) -> dict[str, Any]:
        """The coordinates of an unstretched string along a unit vector."""
        distances = q["deployed_length"] * np.arange(1, self.elements + 1)[:, None] / self.elements
        nodes = self.exit_position(q)[None] + distances * direction[None]
        lump = nodes[-1] + self.body_share(q) * (q["body_attitude"] @ self.body_center)
        return {"inner_nodes": nodes[:-1], "body_lump": lump}
