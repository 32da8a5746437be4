"""The string, reel and end body that the tether and the string pendulum share."""

import abc
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks

from .geometry import dot, norm
from .locked import Locked


class ReeledString(lgvi.MechanicalModel):
    """A string of linear elements that runs from a reel, through an exit point, to a rigid body.

    The elements share the deployed length equally, so the mesh moves along the material as the
    reel turns. The exit point is the first node, and a subclass says where it is.
    """

    reel: Literal["locked", "free"] = "locked"
    carnot: Literal["published", "dissipative", "none"] = "published"
    drum_radius: float = lgvi.field(0.5, check=checks.positive)
    drum_inertia: float = lgvi.field(check=checks.non_negative)
    drum_moment: float = lgvi.field(0.0, check=checks.number)
    length: float = lgvi.field(check=checks.positive)
    linear_density: float = lgvi.field(check=checks.positive)
    axial_stiffness: float = lgvi.field(check=checks.positive)
    elements: int = lgvi.field(20, check=checks.count)
    body_mass: float = lgvi.field(check=checks.positive)
    body_inertia: jax.Array = lgvi.field(check=checks.inertia)
    body_center: jax.Array = lgvi.field(check=checks.vector)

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
    def exit_velocity(self, q: Any, v: Any) -> Any:
        """The velocity of that point."""

    @abc.abstractmethod
    def gravitational_energy(self, q: Any) -> Any:
        """Of the whole system."""

    def _string_factors(self) -> dict[str, lgvi.LieGroup]:
        return {
            "deployed_length": Locked() if self.reel == "locked" else lgvi.Euclidean(),
            "nodes": lgvi.Euclidean(self.elements, 3),
            "body_attitude": lgvi.SO3(),
        }

    def nodes(self, q: Any) -> jax.Array:
        """All elements + 1 of them, the exit point first."""
        return jnp.concatenate([self.exit_position(q)[None], q["nodes"]])

    def element_length(self, q: Any) -> Any:
        """Unstretched."""
        return q["deployed_length"] / self.elements

    def stored_mass(self, q: Any) -> Any:
        return self.linear_density * (self.length - q["deployed_length"])

    def payout_rate(self, v: Any) -> Any:
        return 0.0 if self.reel == "locked" else v["deployed_length"]

    def strain(self, q: Any) -> jax.Array:
        return norm(jnp.diff(self.nodes(q), axis=0)) * (1 / self.element_length(q)) - 1

    def body_position(self, q: Any) -> Any:
        """Of its centre of mass."""
        return q["nodes"][-1] + q["body_attitude"] @ self.body_center

    def reel_mass(self, q: Any) -> Any:
        """The inertia that the drum and the stored string set against the pay-out."""
        return self.stored_mass(q) + self.drum_inertia / self.drum_radius**2

    def string_kinetic_energy(self, q: Any, v: Any) -> Any:
        """Exact, since the material's velocity is linear along each element."""
        N, l = self.elements, self.element_length(q)
        velocities = jnp.concatenate([self.exit_velocity(q, v)[None], v["nodes"]])
        # Material passes the exit at the pay-out rate, and other nodes at a share that falls to 0.
        flow = jnp.diff(self.nodes(q), axis=0) * (self.payout_rate(v) / l)
        share = np.linspace(1, 0, N + 1)[:, None]
        first, second = velocities[:-1] + share[:-1] * flow, velocities[1:] + share[1:] * flow
        return self.linear_density * l / 6 * jnp.sum(first**2 + first * second + second**2)

    def rigid_kinetic_energy(self, q: Any, v: Any) -> Any:
        """Of everything but the deployed string."""
        end, spin = v["nodes"][-1], v["body_attitude"]
        swing = q["body_attitude"] @ jnp.cross(spin, self.body_center)
        body = self.body_mass * dot(end, end / 2 + swing) + spin @ self.body_inertia @ spin / 2
        return body + self.reel_mass(q) * self.payout_rate(v) ** 2 / 2

    def elastic_energy(self, q: Any) -> Any:
        return self.axial_stiffness * self.element_length(q) / 2 * jnp.sum(self.strain(q) ** 2)

    def kinetic_energy(self, t: Any, q: Any, v: Any) -> Any:
        return self.rigid_kinetic_energy(q, v) + self.string_kinetic_energy(q, v)

    def potential_energy(self, t: Any, q: Any) -> Any:
        return self.gravitational_energy(q) + self.elastic_energy(q)

    def force(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        if self.reel == "locked":
            return {}
        winding_in = self._carnot_force(q, v) + self.drum_moment / self.drum_radius
        return {"deployed_length": -winding_in}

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
        """The velocity of the nodes and the body in a unit turn about an axis through the origin."""
        return {"nodes": jnp.cross(axis, q["nodes"]), "body_attitude": q["body_attitude"].T @ axis}

    def observables(self, t: Any, q: Any, v: Any) -> dict[str, Any]:
        return {
            "tether_end": q["nodes"][-1],
            "body_attitude": q["body_attitude"],
            "body_angular_velocity": v["body_attitude"],
            "deployed_length": q["deployed_length"],
            "stretched_length": jnp.sum(norm(jnp.diff(self.nodes(q), axis=0))),
            "nodes": self.nodes(q),
            "strain": self.strain(q),
            "rigid_kinetic_energy": self.rigid_kinetic_energy(q, v),
            "tether_kinetic_energy": self.string_kinetic_energy(q, v),
            "gravitational_energy": self.gravitational_energy(q),
            "elastic_energy": self.elastic_energy(q),
        }

    def _straight(self, exit_position: Any, direction: Any, deployed_length: Any) -> dict[str, Any]:
        """The coordinates of an unstretched string along a unit vector."""
        deployed = checks.positive("deployed_length", deployed_length)
        need = "not exceed the model's length"
        checks.require("deployed_length", np.less_equal, need, deployed, self.length)
        distances = deployed * np.arange(1, self.elements + 1)[:, None] / self.elements
        return {"deployed_length": deployed, "nodes": exit_position + distances * direction[None]}

    def _at_last_node(self, kick: Any) -> Any:
        return np.eye(self.elements, 1, 1 - self.elements) * checks.vector("body_kick", kick)[None]
