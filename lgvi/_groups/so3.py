"""Rotations."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import checks
from .._inputs.attitudes import COMPUTED, doubles, rotations
from ..typing import Array, Covector, Element, Given, Scalar, Velocity
from .base import Bends, Chart, LieGroup, chart_of
from .series import arc_over_opposite, stumpff

_I, _NONE = np.eye(3), np.zeros(3)
_EPSILON = np.cross(_I[:, None], _I[None])  # the Levi-Civita symbol


def hat(v: Array) -> jax.Array:
    """The matrix of v ×."""
    return -jnp.matmul(_EPSILON, v)


def axial(A: Array) -> jax.Array:
    """The vector whose hat is A's skew part."""
    return -jnp.tensordot(_EPSILON, A, 2) / 2


def _hat_squared(v: Array) -> jax.Array:
    return hat(v) @ hat(v)


def cayley_minus_identity(x: Array) -> jax.Array:
    """F − I for F = cay(x). Kept apart from I, it has no round-off to bias a long product."""
    return (hat(x) + _hat_squared(x) / 2) * (1 / (1 + x @ x / 4))


class SO3(LieGroup):
    """Rotation matrices, from the body frame to space. A velocity is Ω, with Ṙ = R·hat(Ω)."""

    @property
    def dim(self) -> int:
        return 3

    def identity(self) -> Element:
        return jnp.asarray(_I)

    def compose(self, a: Element, b: Element) -> Element:
        return doubles("a", a) @ doubles("b", b)

    def inverse(self, g: Element) -> Element:
        return doubles("g", g).T

    def exp(self, v: Velocity) -> Element:
        return _exp(doubles("v", v))

    def log(self, g: Element) -> Velocity:
        return _log(doubles("g", g))

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        return doubles("g", g) @ doubles("v", v)

    def zero(self) -> Velocity:
        return np.zeros(3)


@chart_of.register(SO3)
class SO3Chart(Chart):
    """The Cayley map needs no trigonometry, and cannot wrap past half a turn."""

    def retract(self, x: Velocity) -> Element:
        return _I + cayley_minus_identity(x)

    def coordinates(self, f: Element) -> Velocity:
        return axial(f) * (4 / (1 + jnp.trace(f)))

    def geodesic(self, x: Velocity) -> Velocity:
        return arc_over_opposite(x @ x, 2.0) * 2 * x

    def varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        change = end - start
        return x + change + hat(x / 2) @ (end + start) + x / 2 * (x / 2 @ change)

    def chord(self, x: Velocity) -> tuple[Element, Velocity]:
        """F^½ and 2 sin(θ/2)·axis, for which F^½·(chord × ρ) is exactly (F − I)ρ."""
        cosine = jax.lax.rsqrt(1 + x @ x / 4)  # of θ/2
        u = cosine * x
        return _I + hat(u / 2) + _hat_squared(u / 2) * (1 / (1 + cosine)), u

    def midway(self, g: Element, x: Velocity, start: Velocity) -> tuple[Element, Velocity]:
        (half, u), (turn, change) = self.chord(x), self.midway_changes(x, start)
        return self.displace(g @ half, turn), u + change

    def midway_changes(self, x: Velocity, start: Velocity) -> tuple[jax.Array, jax.Array]:
        """The midpoint turns by (I + F^½)⁻¹·start. The chord is twice F's quaternion's vector."""
        cosine = jax.lax.rsqrt(1 + x @ x / 4)
        across = hat(cosine * x / 2) @ start
        return (start - across * (1 / (1 + cosine))) / 2, across - cosine * start

    def displace(self, g: Element, x: Velocity) -> Element:
        return g + g @ cayley_minus_identity(x)

    def transport(self, x: Velocity, p: Covector) -> Covector:
        return p + p @ cayley_minus_identity(x)

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        return axial(g.T @ rate)

    def along(
        self, g: Element, x: Velocity, start: Velocity, tau: Scalar | None, bends: Bends
    ) -> tuple[Element, Velocity]:
        if tau is not None and not bends:
            return super().along(g, x, start, tau, bends)
        middle, xi = self.midway(g, x, start)[0], self.geodesic(self.varied(x, start, _NONE))
        if tau is None or not bends:
            return middle, xi
        turn, velocity = self.exp_and_velocity((tau - 0.5) * xi + bends[0], xi + bends[1])
        return middle @ turn, velocity

    def exp_and_velocity(self, u: Velocity, rate: Velocity) -> tuple[Element, Velocity]:
        turn = hat(u) @ rate
        return _exp(u), rate - stumpff(2, u @ u) * turn + stumpff(3, u @ u) * (hat(u) @ turn)

    def magnitude(self, g: Element) -> Velocity:
        return jnp.ones(3)

    def rotations(self, g: Element) -> list[Array]:
        return [g]

    def are_exact(self, g: Element) -> bool:
        return bool(abs(g.mT @ g - _I).max() <= COMPUTED and (np.linalg.det(g) > 0).all())

    def stacked(self, name: str, g: Given, leading: tuple[int, ...]) -> Element:
        return rotations(name, g, leading)

    def checked(self, name: str, g: Given) -> Element:
        return checks.rotation(name, g)


@jax.jit
def _exp(v: jax.Array) -> jax.Array:
    return _I + stumpff(1, v @ v) * hat(v) + stumpff(2, v @ v) * _hat_squared(v)


@jax.jit
def _log(R: jax.Array) -> jax.Array:
    # Each row is a multiple of R's quaternion (w, xyz). The largest is exact at any angle.
    trace, skew = jnp.trace(R), 2 * axial(R)
    symmetric = R + R.T + (1 - trace) * _I
    w, xyz, largest = 1 + trace, skew, 1 + trace
    for i in range(3):
        larger = symmetric[i, i] > largest
        w, xyz = jnp.where(larger, skew[i], w), jnp.where(larger, symmetric[i], xyz)
        largest = jnp.where(larger, symmetric[i, i], largest)
    sign = jnp.where(w < 0, -1.0, 1.0)
    return 2 * sign * arc_over_opposite(xyz @ xyz, sign * w) * xyz
