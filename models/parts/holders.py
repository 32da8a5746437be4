"""What holds the end of a string: a rigid body, a fixed point, or nothing."""

import abc
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Given, Scalar, Velocity

from ..geometry import dot
from .base import Part
from .cords import Cord, Reel


class Holder(Part, abc.ABC):
    """A part that a string can hang from."""

    @abc.abstractmethod
    def position(self, q: Configuration, cord: Cord) -> Array:
        """Where it holds this cord, in space."""

    @abc.abstractmethod
    def velocity(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        """The rate of that position."""

    def mobility(self, q: Configuration, cord: Cord) -> Scalar:
        """At least the acceleration of that position under a unit force."""
        return 0.0

    def leverage(self, q: Configuration, cord: Cord) -> Scalar:
        """ω² of its swing about that position, under a unit tension."""
        return 0.0


@dataclass(eq=False)
class Anchor(Holder):
    """A point that is fixed in space."""

    point: Given = 0

    def position(self, q: Configuration, cord: Cord) -> Array:
        return checks.vector("The point of an Anchor", self.point)

    def velocity(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        return np.zeros(3)


@dataclass(eq=False)
class LooseEnd(Holder):
    """The end of a string that nothing holds."""

    name: str

    def factors(self) -> dict[str, lgvi.LieGroup]:
        return {self.name: lgvi.Euclidean(3)}

    def placed(self, q: Configuration, given: dict[str, Given]) -> Configuration:
        if (position := self.key("position")) not in given:
            raise lgvi.InputError(f"Give {position}, where the string ends.")
        return {self.name: checks.vector(position, given.pop(position))}

    def position(self, q: Configuration, cord: Cord) -> Array:
        return q[self.name]

    def velocity(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        return v[self.name]

    def mobility(self, q: Configuration, cord: Cord) -> Scalar:
        return 3 / cord.element_mass(q)

    def turning(self, q: Configuration, spin: Array) -> Velocity:
        return {self.name: jnp.cross(spin, q[self.name])}


@dataclass(eq=False)
class Body(Holder):
    """A free rigid body, which `holds` cords at points of its frame, and `carries` their reels.

    The `inertia` is about the origin of that frame, and `center` is the centre of mass in it.

    Its position is that of its lump: its centre of mass together with half of each element that it
    holds. The total momentum then involves no attitude. If it did, a quadrature's error in that
    term would grow with the speed of the whole system, and in orbit would swamp the body's inertia.
    """

    name: str
    _: KW_ONLY
    mass: float
    inertia: Given
    holds: dict[Cord, Given] = field(default_factory=dict)
    center: Given = 0
    carries: Sequence[Reel] = ()

    def check(self) -> None:
        mass, center = checks.positive(self.key("mass"), self.mass), self.key("center")
        J = checks.inertia(self.key("inertia"), self.inertia)
        checks.require(
            self.key("inertia"),
            lambda J, m, c: np.linalg.eigvalsh(J - m * _parallel_axis(c)) > -1e-12 * J.max(),
            f"include the parallel-axis term of {self.key('mass')} at {center}, as it is taken "
            f"about the origin of the body's frame: raise it, or shorten {center}",
            *(J, mass, checks.vector(center, self.center)),
        )

    def factors(self) -> dict[str, lgvi.LieGroup]:
        return {self.key("lump"): lgvi.Euclidean(3), self.key("attitude"): lgvi.SO3()}

    def placed(self, q: Configuration, given: dict[str, Given]) -> Configuration:
        position, attitude = self.key("position"), self.key("attitude")
        if position not in given:
            raise lgvi.InputError(f"Give {position}, the body's centre of mass.")
        q = q | {attitude: checks.rotation(attitude, given.pop(attitude, np.eye(3)))}
        lump = checks.vector(position, given.pop(position)) + self.offset(q)
        return {self.key("lump"): lump, attitude: q[attitude]}

    def carried_mass(self, q: Configuration) -> Scalar:
        """With its drums and the stored cord, which lie at its centre of mass."""
        return self.mass + sum(reel.drum_mass + reel.stored_mass(q) for reel in self.carries)

    def shares(self, q: Configuration) -> list[Scalar]:
        """Of the lump's mass, for each cord."""
        halves = [cord.element_mass(q) / 2 for cord in self.holds]
        return [half / (self.carried_mass(q) + sum(halves)) for half in halves]

    def _arm(self, cord: Cord) -> Array:
        """From the centre of mass to where the cord is held, in the body's frame."""
        point = checks.vector(f"The point where {self.name} holds {cord.name}", self.holds[cord])
        return point - checks.vector(self.key("center"), self.center)

    def arm(self, q: Configuration, cord: Cord) -> Array:
        """The same in space."""
        return q[self.key("attitude")] @ self._arm(cord)

    def _swing(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        """The rate of the arm."""
        return q[self.key("attitude")] @ jnp.cross(v[self.key("attitude")], self._arm(cord))

    def offset(self, q: Configuration) -> Scalar:
        """From the centre of mass to the lump."""
        return sum(
            s * self.arm(q, cord) for s, cord in zip(self.shares(q), self.holds, strict=True)
        )

    def center_position(self, q: Configuration) -> Array:
        return q[self.key("lump")] - self.offset(q)

    def center_velocity(self, q: Configuration, v: Velocity) -> Array:
        velocity = v[self.key("lump")]
        for share, cord in zip(self.shares(q), self.holds, strict=True):
            velocity = velocity - share * self._swing(q, v, cord)
        reels = [cord for cord in self.holds if isinstance(cord, Reel) and cord.pays_out]
        if reels:  # the shares change with the elements' lengths
            lengths = {reel.coordinate: reel.deployed(q) for reel in reels}
            rates = {reel.coordinate: reel.payout_rate(v) for reel in reels}
            velocity -= jax.jvp(lambda lengths: self.offset(q | lengths), (lengths,), (rates,))[1]
        return velocity

    def position(self, q: Configuration, cord: Cord) -> Array:
        return q[self.key("lump")] + (self.arm(q, cord) - self.offset(q))

    def velocity(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        return self.center_velocity(q, v) + self._swing(q, v, cord)

    def _central_inertia(self) -> Array:
        J = checks.inertia(self.key("inertia"), self.inertia)
        return J - self.mass * _parallel_axis(checks.vector(self.key("center"), self.center))

    def _turning_mobility(self, q: Configuration, cord: Cord) -> Scalar:
        """A third of the element moves with it, which keeps a body with no inertia finite."""
        arm = self._arm(cord)
        J = self._central_inertia() + cord.element_mass(q) / 3 * (arm @ arm) * np.eye(3)
        return jnp.sum(_parallel_axis(arm) * jnp.linalg.inv(J))

    def mobility(self, q: Configuration, cord: Cord) -> Scalar:
        mass = self.carried_mass(q) + cord.element_mass(q) / 3
        return 1 / mass + self._turning_mobility(q, cord)

    def leverage(self, q: Configuration, cord: Cord) -> Scalar:
        return self._turning_mobility(q, cord) / jnp.sqrt(
            dot(self._arm(cord), self._arm(cord)) + 1e-300
        )

    def kinetic(self, q: Configuration, v: Velocity) -> Scalar:
        velocity, spin = self.center_velocity(q, v), v[self.key("attitude")]
        J = self._central_inertia()
        return (self.carried_mass(q) * dot(velocity, velocity) + spin @ J @ spin) / 2

    def points(self, q: Configuration) -> dict[str, Array]:
        return {self.name: self.center_position(q)}

    def point_velocities(self, q: Configuration, v: Velocity) -> dict[str, Array]:
        return {self.name: self.center_velocity(q, v)}

    def masses(self, q: Configuration) -> dict[str, Scalar]:
        return {self.name: self.carried_mass(q)}

    def turning(self, q: Configuration, spin: Array) -> Velocity:
        lump, attitude = self.key("lump"), self.key("attitude")
        return {lump: jnp.cross(spin, q[lump]), attitude: q[attitude].T @ spin}

    def observables(self, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        return {
            self.key("position"): self.center_position(q),
            self.key("attitude"): q[self.key("attitude")],
            self.key("angular_velocity"): v[self.key("attitude")],
        }


def _parallel_axis(c: Array) -> Array:
    """The inertia of a unit mass at c."""
    return c @ c * np.eye(3) - c[:, None] * c[None]
