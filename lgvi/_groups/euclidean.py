"""Vector spaces, as groups under addition."""

import math

import jax.numpy as jnp
import numpy as np

from .. import checks
from .._inputs.attitudes import as_jax_array
from ..typing import Element, Given, Scalar, Velocity
from .base import Chart, LieGroup, chart_of, require_fits_in_memory


class Euclidean(LieGroup):
    """The vector space of arrays of one shape, as a group under addition.

    An element and a velocity both have that shape, and `exp` and `log` are the identity map.

    Args:
        *shape: The length of each axis. `Euclidean()` is a scalar.

    Attributes:
        shape: Those lengths, as a tuple.

    Raises:
        InputError: If a length is negative or not a whole number, or if no run of that size would
            fit in memory.

    Example:
        >>> plane = lgvi.Euclidean(2)
        >>> plane.compose([1, 2], [3, 4]).tolist()
        [4.0, 6.0]
    """

    def __init__(self, *shape: int) -> None:
        self.shape = tuple(checks.count("Each size of Euclidean", n, least=0) for n in shape)
        require_fits_in_memory(self)

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def identity(self) -> Element:
        return jnp.asarray(self.zero())

    def compose(self, a: Element, b: Element) -> Element:
        return as_jax_array("a", a) + as_jax_array("b", b)

    def inverse(self, g: Element) -> Element:
        return -as_jax_array("g", g)

    def exp(self, v: Velocity) -> Element:
        return as_jax_array("v", v)

    def log(self, g: Element) -> Velocity:
        return as_jax_array("g", g)

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        return as_jax_array("v", v)

    def zero(self) -> Velocity:
        return np.zeros(self.shape)


@chart_of.register(Euclidean)
class EuclideanChart(Chart):
    group: Euclidean

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        return rate

    def curve(
        self, x: Velocity, tau: Scalar, offset: Velocity, offset_rate: Velocity
    ) -> tuple[Element, Velocity]:
        return (tau * x, x) if offset is None else (tau * x + offset, x + offset_rate)

    def checked_element(self, name: str, g: Given) -> Element:
        # The default would make a JAX array each time.
        return checks.array(name, g, self.group.shape)

    def is_valid(self, g: Element) -> bool:
        return True

    def magnitude(self, g: Element) -> Velocity:
        return jnp.abs(g)
