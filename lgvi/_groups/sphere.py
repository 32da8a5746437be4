"""Directions in space."""

import jax.numpy as jnp
import numpy as np

from ..typing import Array, Element, Velocity
from .base import chart_of
from .euclidean import Euclidean, EuclideanChart


class Sphere(Euclidean):
    """Unit vectors in space. A velocity is the vector's time derivative.

    It is no group, but `Euclidean(3)` with the constraint of unit length, which a step keeps.
    So its `dim` is 3, and its `identity` is the origin, which is not on it.
    """

    def __init__(self) -> None:
        super().__init__(3)

    def __repr__(self) -> str:
        return "Sphere()"


@chart_of.register(Sphere)
class SphereChart(EuclideanChart):
    def constraints(self, g: Element) -> dict[str, Array]:
        return {"": (g @ g - 1) / 2}

    def magnitude(self, g: Element) -> Velocity:
        return jnp.asarray(np.ones(3))
