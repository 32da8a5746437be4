"""Gravity fields, which pull on the masses of all the other parts."""

import abc
from dataclasses import dataclass

import jax
import jax.numpy as jnp

import lgvi
from lgvi import checks
from lgvi.typing import Array, Given, Scalar

from ..geometry import EARTH_GRAVITATIONAL_PARAMETER, EARTH_RADIUS, norm
from .base import Part


class Gravity(Part, abc.ABC):
    """A field that does not change with time."""

    @abc.abstractmethod
    def unit_potential(self, r: Array) -> Array:
        """Of a unit mass at a position, or at each of a row of them."""

    def acceleration(self, r: Array) -> Array:
        return -jax.grad(lambda r: self.unit_potential(r).sum())(r)

    def energy(self, masses: dict[str, Scalar], points: dict[str, Array]) -> Scalar:
        return sum(m * jnp.sum(self.unit_potential(points[name])) for name, m in masses.items())


@dataclass(eq=False)
class UniformGravity(Gravity):
    """The same acceleration g everywhere."""

    g: Given = (0.0, 0.0, -9.81)

    def unit_potential(self, r: Array) -> Array:
        return -(r @ checks.vector("The g of UniformGravity", self.g))


@dataclass(eq=False)
class CentralGravity(Gravity):
    """A planet at the origin, with its pole along z. By default it is a round Earth."""

    gravitational_parameter: float = EARTH_GRAVITATIONAL_PARAMETER
    planet_radius: float = EARTH_RADIUS
    j2: float = 0.0

    def check(self) -> None:
        checks.non_negative("gravitational_parameter", self.gravitational_parameter)

    def unit_potential(self, r: Array) -> Array:
        GM, nearness = self.gravitational_parameter, 1 / norm(r)
        if lgvi.is_off(self.j2):
            return -GM * nearness
        legendre = (3 * (r[..., 2] * nearness) ** 2 - 1) / 2
        return -GM * nearness * (1 - self.j2 * (self.planet_radius * nearness) ** 2 * legendre)
