"""The unit sphere S², as three-dimensional space with a constraint."""

import jax.numpy as jnp
import numpy as np

from ..typing import Array, Element, Velocity
from .base import chart_of
from .euclidean import Euclidean, EuclideanChart


class Sphere(Euclidean):
    """The unit vectors in three dimensions. A velocity is the vector's time derivative.

    The sphere is not a Lie group. This is `Euclidean(3)` with the holonomic constraint of unit
    length, which each step keeps. So its `dim` is 3, and its `identity` is the origin, which is not
    on it.

    Example:
        >>> directions = lgvi.Power(lgvi.Sphere(), 2)  # of the rods of a double pendulum
        >>> directions.zero().shape
        (2, 3)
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
