"""Vector spaces, as groups under addition."""

import math

import jax.numpy as jnp
import numpy as np

from .. import checks
from .._inputs.attitudes import doubles
from ..typing import Element, Given, Scalar, Velocity
from .base import Chart, LieGroup, chart_of, require_room


class Euclidean(LieGroup):
    """Arrays of one shape under addition. `Euclidean()` is a scalar."""

    def __init__(self, *shape: int) -> None:
        self.shape = tuple(checks.count("Each size of Euclidean", n, least=0) for n in shape)
        require_room(self)

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def identity(self) -> Element:
        return jnp.asarray(self.zero())

    def compose(self, a: Element, b: Element) -> Element:
        return doubles("a", a) + doubles("b", b)

    def inverse(self, g: Element) -> Element:
        return -doubles("g", g)

    def exp(self, v: Velocity) -> Element:
        return doubles("v", v)

    def log(self, g: Element) -> Velocity:
        return doubles("g", g)

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        return doubles("v", v)

    def zero(self) -> Velocity:
        return np.zeros(self.shape)


@chart_of.register(Euclidean)
class EuclideanChart(Chart):
    group: Euclidean

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        return rate

    def curve(
        self, x: Velocity, tau: Scalar, bend: Velocity, bend_rate: Velocity
    ) -> tuple[Element, Velocity]:
        return (tau * x, x) if bend is None else (tau * x + bend, x + bend_rate)

    def checked(self, name: str, g: Given) -> Element:
        return checks.array(
            name, g, self.group.shape
        )  # the default would make a JAX array each time

    def are_exact(self, g: Element) -> bool:
        return True

    def magnitude(self, g: Element) -> Velocity:
        return jnp.abs(g)
