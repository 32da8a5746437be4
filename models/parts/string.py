"""An elastic string of linear finite elements."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi.typing import Array, Configuration, Covector, Given, Scalar, Velocity

from ..geometry import dot, norm
from .base import Part, summed, virtual_work
from .cords import Cord, Reel
from .holders import Holder

_STABLE, _SNAPPING, _RESOLVED = 0.9, 0.2, 0.1  # step × frequency. Verlet's limit is 2.


@dataclass(eq=False)
class ElasticString(Part):
    """A cord that runs from one holder to another. If it is on a reel, that is at the start.

    The elements share the deployed length equally, so the mesh moves along the material as the
    reel turns.
    """

    cord: Cord
    start: Holder
    end: Holder

    def key(self, word: str) -> str:
        return self.cord.key(word)

    def factors(self) -> dict[str, lgvi.LieGroup]:
        return {self.key("inner_nodes"): lgvi.Euclidean(self.cord.elements - 1, 3)}

    def placed(self, q: Configuration, given: dict[str, Given]) -> Configuration:
        start, end = (holder.position(q, self.cord) for holder in (self.start, self.end))
        return {self.key("inner_nodes"): jnp.linspace(start, end, self.cord.elements + 1)[1:-1]}

    def nodes(self, q: Configuration) -> Array:
        """All elements + 1 of them, from the start on."""
        start, end = (holder.position(q, self.cord) for holder in (self.start, self.end))
        return jnp.vstack([start, q[self.key("inner_nodes")], end])

    def spans(self, q: Configuration) -> Array:
        """From each node to the next."""
        return jnp.diff(self.nodes(q), axis=0)

    def strain(self, q: Configuration) -> Array:
        return norm(self.spans(q)) * (1 / self.cord.element_length(q)) - 1

    def carried_strain(self, strain: Array) -> Array:
        """The part of a strain that meets resistance."""
        return strain if self.cord.compression == "elastic" else jnp.where(strain < 0, 0.0, strain)

    def material_velocities(self, q: Configuration, v: Velocity) -> tuple[Array, Array]:
        """At the start and the end of each element. Between them the velocity is linear."""
        start, end = (holder.velocity(q, v, self.cord) for holder in (self.start, self.end))
        cord, nodes = self.cord, jnp.vstack([start, v[self.key("inner_nodes")], end])
        if not cord.pays_out:
            return nodes[:-1], nodes[1:]
        # Material passes the exit at the pay-out rate, and other nodes at a part that falls to 0.
        flow = self.spans(q) * (cord.payout_rate(v) / cord.element_length(q))
        part = np.linspace(1, 0, cord.elements + 1)[:, None]
        return nodes[:-1] + part[:-1] * flow, nodes[1:] + part[1:] * flow

    def strain_rate(self, q: Configuration, v: Velocity) -> Array:
        (first, second), spans = self.material_velocities(q, v), self.spans(q)
        return dot(second - first, spans) / (norm(spans) * self.cord.element_length(q))

    def kinetic(self, q: Configuration, v: Velocity) -> Scalar:
        """The integral is exact."""
        first, second = self.material_velocities(q, v)
        return self.cord.element_mass(q) / 6 * jnp.sum(first**2 + first * second + second**2)

    def potential(self, q: Configuration) -> Scalar:
        strain = self.carried_strain(self.strain(q))
        return self.cord.axial_stiffness * self.cord.element_length(q) / 2 * jnp.sum(strain**2)

    def viscous_tension(self, q: Configuration, v: Velocity) -> Array:
        tension = self.cord.damping * self.strain_rate(q, v)
        if self.cord.compression == "elastic":
            return tension
        strain = self.strain(q)  # a slack string never pushes
        return jnp.where(strain > 0, jnp.maximum(tension, -self.cord.axial_stiffness * strain), 0.0)

    def tension(self, q: Configuration, v: Velocity) -> Array:
        elastic = self.cord.axial_stiffness * self.carried_strain(self.strain(q))
        if lgvi.is_off(self.cord.damping):
            return elastic
        return self.carried_strain(elastic + self.viscous_tension(q, v))

    def force(self, q: Configuration, v: Velocity) -> Covector:
        cord, loads = self.cord, []
        if isinstance(cord, Reel) and cord.mode == "free":
            at_exit = self.carried_strain(self.strain(q)[0])
            loads.append({cord.coordinate: -cord.carnot_force(v, at_exit)})
        if not lgvi.is_off(cord.damping):
            efforts = -cord.element_length(q) * self.viscous_tension(q, v)
            loads.append(virtual_work(lambda v: self.strain_rate(q, v), v, efforts))
        return summed(loads)

    def _last_mode(self, q: Configuration) -> Scalar:
        """ω² of the last axial mode between fixed ends."""
        cord, cosine = self.cord, np.cos(np.pi * (1 - 1 / self.cord.elements))
        spring = cord.axial_stiffness / cord.element_length(q)
        return 6 * (1 - cosine) / (2 + cosine) * spring / cord.element_mass(q)

    def taut_frequency(self, q: Configuration) -> Scalar:
        """The greater of two: the last axial mode, and the end's bounce."""
        cord, N = self.cord, self.cord.elements
        spring, mass = cord.axial_stiffness / cord.element_length(q), cord.element_mass(q)
        load = sum(self.end.masses(q).values())
        bounce = spring / N / (load + N * mass / 3) if self.end.masses(q) else 0.0
        return jnp.sqrt(jnp.maximum(self._last_mode(q), bounce))

    def pace(self, q: Configuration) -> Scalar:
        """The mesh's own modes need only be stable. The ends' bounce and swing are resolved."""
        cord = self.cord
        mobility = self.start.mobility(q, cord) + self.end.mobility(q, cord)
        if isinstance(cord, Reel) and cord.mode == "free":
            mobility += 1 / (cord.inertia(q) + cord.element_mass(q) / 3)
        bounce = cord.axial_stiffness / cord.deployed(q) * mobility
        highest = self._last_mode(q) + cord.elements * bounce
        pull = (
            cord.axial_stiffness
            * jnp.mean(self.carried_strain(self.strain(q)) ** 4 + 1e-80) ** 0.25
        )
        swing = pull * (self.start.leverage(q, cord) + self.end.leverage(q, cord))
        resolved = (bounce + swing) / _RESOLVED**2
        if cord.compression == "elastic":
            return highest / _STABLE**2 + resolved
        damping = cord.damping / cord.axial_stiffness * highest  # it jumps at a snap
        return highest / _SNAPPING**2 + resolved + (damping / 6) ** 2

    def points(self, q: Configuration) -> dict[str, Array]:
        """The elements' midpoints."""
        r = self.nodes(q)
        return {self.key("elements"): (r[:-1] + r[1:]) / 2}

    def point_velocities(self, q: Configuration, v: Velocity) -> dict[str, Array]:
        first, second = self.material_velocities(q, v)
        return {self.key("elements"): (first + second) / 2}

    def masses(self, q: Configuration) -> dict[str, Scalar]:
        return {self.key("elements"): self.cord.element_mass(q)}

    def turning(self, q: Configuration, spin: Array) -> Velocity:
        return {self.key("inner_nodes"): jnp.cross(spin, q[self.key("inner_nodes")])}

    def observables(self, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        named = {"nodes": self.nodes(q), "strain": self.strain(q), "tension": self.tension(q, v)}
        return {self.key(name): value for name, value in named.items()}
