"""Rigid motions."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import checks
from .._inputs.attitudes import doubles, poses
from .._trees import is_concrete
from ..typing import Array, Covector, Element, Given, Scalar, Velocity
from .base import Bends, Chart, LieGroup, chart_of
from .series import stumpff
from .so3 import SO3, SO3Chart, hat

_SO3 = SO3()
_TURN = SO3Chart(_SO3)
_LAST_ROW = np.array([[0.0, 0.0, 0.0, 1.0]])


def _matrix(R: Array, x: Array) -> jax.Array:
    return jnp.concatenate([jnp.concatenate([R, x[:, None]], axis=1), _LAST_ROW])


def _parts(g: Element) -> tuple[jax.Array, jax.Array]:
    g = doubles("g", g)
    return g[:3, :3], g[:3, 3]


def _halves(v: Velocity) -> tuple[jax.Array, jax.Array]:
    v = doubles("v", v)
    return v[:3], v[3:]


class SE3(LieGroup):
    """Homogeneous matrices [[R, x], [0, 1]]. A velocity is (Ω, Rᵀẋ): angular, then linear."""

    @property
    def dim(self) -> int:
        return 6

    def identity(self) -> Element:
        return jnp.asarray(np.eye(4))

    def compose(self, a: Element, b: Element) -> Element:
        (R, x), (F, y) = _parts(a), _parts(b)
        return _matrix(R @ F, x + R @ y)

    def inverse(self, g: Element) -> Element:
        R, x = _parts(g)
        return _matrix(R.T, -x @ R)

    def exp(self, v: Velocity) -> Element:
        w, u = _halves(v)
        turn = hat(w) @ u
        x = u + stumpff(2, w @ w) * turn + stumpff(3, w @ w) * (hat(w) @ turn)
        return _matrix(_SO3.exp(w), x)

    def log(self, g: Element) -> Velocity:
        R, x = _parts(g)
        w = _SO3.log(R)
        c2, c3, c4 = (stumpff(k, w @ w) for k in (2, 3, 4))
        turn = hat(w) @ x
        return jnp.concatenate([w, x - turn / 2 + (c3 - 2 * c4) / (2 * c2) * (hat(w) @ turn)])

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        (R, x), (w, u) = _parts(g), _halves(v)
        return jnp.concatenate([R @ w, hat(x) @ (R @ w) + R @ u])

    def zero(self) -> Velocity:
        return np.zeros(6)


@chart_of.register(SE3)
class SE3Chart(Chart):
    """The origin follows a straight line or a polynomial, never a screw.

    A screw would bend the free flight of a spinning body.
    """

    def retract(self, x: Velocity) -> Element:
        return _matrix(_TURN.retract(x[:3]), x[3:])

    def coordinates(self, f: Element) -> Velocity:
        F, y = _parts(f)
        return jnp.concatenate([_TURN.coordinates(F), y])

    def varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        turn, y = _halves(x)
        y = y - start[3:] + hat(y) @ start[:3] + _TURN.retract(turn) @ end[3:]
        return jnp.concatenate([_TURN.varied(turn, start[:3], end[:3]), y])

    def chord(self, x: Velocity) -> tuple[Element, Velocity]:
        (half, turn), y = _TURN.chord(x[:3]), x[3:]
        return _matrix(half, y / 2), jnp.concatenate([turn, y @ half])

    def midway(self, g: Element, x: Velocity, start: Velocity) -> tuple[Element, Velocity]:
        (R, origin), (turn, y), shift = _parts(g), _halves(x), start[3:]
        middle, chord = _TURN.midway(R, turn, start[:3])
        seen = (y - shift) @ _TURN.chord(turn)[0]
        seen += hat(seen) @ _TURN.midway_changes(turn, start[:3])[0]
        return _matrix(middle, origin + R @ (y + shift) / 2), jnp.concatenate([chord, seen])

    def displace(self, g: Element, x: Velocity) -> Element:
        R, origin = _parts(g)
        return _matrix(_TURN.displace(R, x[:3]), origin + R @ x[3:])

    def transport(self, x: Velocity, p: Covector) -> Covector:
        (turn, y), (angular, linear) = _halves(x), _halves(p)
        about_new_origin = angular - hat(y) @ linear
        return jnp.concatenate([_TURN.transport(turn, part) for part in (about_new_origin, linear)])

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        R, (R_rate, x_rate) = _parts(g)[0], _parts(rate)
        return jnp.concatenate([_TURN.trivialise(R, R_rate), x_rate @ R])

    def curve(
        self, x: Velocity, tau: Scalar, bend: Velocity, bend_rate: Velocity
    ) -> tuple[Element, Velocity]:
        turn, y = _halves(x)
        if bend is None:
            (R, w), origin, rate = _TURN.curve(turn, tau, None, None), tau * y, y
        else:
            R, w = _TURN.curve(turn, tau, bend[:3], bend_rate[:3])
            origin, rate = tau * y + bend[3:], y + bend_rate[3:]
        return _matrix(R, origin), jnp.concatenate([w, rate @ R])

    def along(
        self, g: Element, x: Velocity, start: Velocity, tau: Scalar | None, bends: Bends
    ) -> tuple[Element, Velocity]:
        if tau is not None:
            return super().along(g, x, start, tau, bends)
        middle, chord = self.midway(g, x, start)
        spin = _TURN.along(_parts(g)[0], x[:3], start[:3], None, None)[1]
        return middle, jnp.concatenate([spin, chord[3:]])

    def magnitude(self, g: Element) -> Velocity:
        return jnp.concatenate([jnp.ones(3), jnp.full(3, jnp.abs(g[:3, 3]).sum())])

    def rotations(self, g: Element) -> list[Array]:
        return [g[..., :3, :3]]

    def are_exact(self, g: Element) -> bool:
        return bool((g[..., 3, :] == _LAST_ROW).all()) and _TURN.are_exact(g[..., :3, :3])

    def stacked(self, name: str, g: Given, leading: tuple[int, ...]) -> Element:
        return poses(name, g, leading)

    def checked(self, name: str, g: Given) -> Element:
        g = checks.array(name, poses(name, g))
        if not is_concrete(g):
            return g
        last_row = f"The last row of {name}"
        checks.require(last_row, lambda r: abs(r - _LAST_ROW) < 1e-9, "be (0, 0, 0, 1)", g[3])
        R = _TURN.checked(f"The upper left 3×3 block of {name}", g[:3, :3])
        return np.block([[R, g[:3, 3:]], [_LAST_ROW]])
