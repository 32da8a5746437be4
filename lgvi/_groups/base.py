"""What a Lie group must give, and the chart that is built on that."""

import abc
import functools

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._errors import InputError
from .._inputs.attitudes import COMPUTED, matrices
from .._inputs.numbers import plain
from .._memory import gigabytes, memory_limit
from .._tracing.memoization import memoized_call, tracing_user_code
from ..typing import Array, Covector, Element, Given, Scalar, Velocity
from .shapes import shaped_like

Bends = tuple[Velocity, Velocity] | None  # how far a curve leaves the geodesic, and how fast
_BYTES_PER_COORDINATE = 4000  # at the peak of a first run with Verlet()
_SURELY_FITS = 10_000


class LieGroup(_trees.Settings, abc.ABC):
    """A Lie group whose elements and velocities are arrays, or dicts of arrays.

    Velocities are left-trivialised, v = g⁻¹ġ. Momenta and forces have the shape of a velocity,
    and pair with it by the sum of products.

    A subclass gives `dim` and the six abstract methods, in `jax.numpy`, and nothing else. `exp` and
    `log` are differentiated at the identity, so a 0/0 there needs a series, not only a guard.
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of entries in a velocity."""

    @abc.abstractmethod
    def identity(self) -> Element:
        """The element e."""

    @abc.abstractmethod
    def compose(self, a: Element, b: Element) -> Element:
        """The product a·b."""

    @abc.abstractmethod
    def inverse(self, g: Element) -> Element:
        """The element g⁻¹."""

    @abc.abstractmethod
    def exp(self, v: Velocity) -> Element:
        """Where the constant velocity v leads from the identity in unit time."""

    @abc.abstractmethod
    def log(self, g: Element) -> Velocity:
        """The smallest v with exp(v) = g."""

    @abc.abstractmethod
    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        """Ad_g v, which for matrices is g·v·g⁻¹."""

    def zero(self) -> Velocity:
        """The velocity of rest."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), memoized_call(_shapes, self))

    def chord(self, f: Element) -> tuple[Element, Velocity]:
        """The midpoint of the step from the identity to f, and its displacement seen from there."""
        chart = chart_of(self)
        f = plain("chord", matrices("chord", f, wants_array=False))
        return chart.chord(chart.coordinates(f))


def require_room(group: LieGroup) -> None:
    """Refuse a group that no run could hold, before any array of it is made."""
    if group.dim > _SURELY_FITS and group.dim * _BYTES_PER_COORDINATE > (memory := memory_limit()):
        raise InputError(
            f"{group!r} has {group.dim:,} coordinates, and the limit is "
            f"{memory // _BYTES_PER_COORDINATE:,} in the {gigabytes(memory)} of memory here. "
            "Give the model fewer elements or bodies."
        )


def _shapes(group: LieGroup) -> Velocity:
    """Of a velocity. Every run asks, and tracing takes a millisecond."""
    with tracing_user_code():
        return jax.eval_shape(lambda: group.log(group.identity()))


class Chart:
    """A group as rules and the solver see it: in coordinates x about the identity.

    This one needs only the contract of `LieGroup`. The built-in groups register faster or more
    exact ones with `chart_of`.
    """

    def __init__(self, group: LieGroup) -> None:
        self.group = group

    def retract(self, x: Velocity) -> Element:
        """The element with these coordinates. It agrees with exp to first order."""
        return self.group.exp(x)

    def coordinates(self, f: Element) -> Velocity:
        """The inverse of `retract`."""
        return self.group.log(f)

    def geodesic(self, x: Velocity) -> Velocity:
        """log(retract(x))."""
        return self.group.log(self.retract(x))

    def varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        """The coordinates of exp(−start)·retract(x)·exp(end), to first order in start and end."""
        back = self.retract(_trees.scale(-1.0, start))
        return self.coordinates(self.group.compose(back, self.displace(self.retract(x), end)))

    def chord(self, x: Velocity) -> tuple[Element, Velocity]:
        xi = self.geodesic(x)
        return self.group.exp(_trees.scale(0.5, xi)), xi

    def midway(self, g: Element, x: Velocity, start: Velocity) -> tuple[Element, Velocity]:
        """The midpoint and the chord from g·exp(start) to g·retract(x), to first order in start."""
        half, chord = self.chord(self.varied(x, start, self.group.zero()))
        return self.group.compose(self.displace(g, start), half), chord

    def displace(self, g: Element, x: Velocity) -> Element:
        """g·retract(x)."""
        return self.group.compose(g, self.retract(x))

    def transport(self, x: Velocity, p: Covector) -> Covector:
        """Ad*_f p for f = retract(x): the momentum p, seen from the end of the step."""
        f = self.retract(x)
        return jax.vjp(lambda v: self.group.adjoint(f, v), p)[1](p)[0]

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        """g⁻¹ġ."""
        _, at_identity = jax.jvp(
            lambda a: self.group.compose(self.group.inverse(g), a), (g,), (rate,)
        )
        identity = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.group.identity())
        return jax.jvp(self.group.log, (identity,), (at_identity,))[1]

    def curve(
        self, x: Velocity, tau: Scalar, bend: Velocity | None, bend_rate: Velocity | None
    ) -> tuple[Element, Velocity]:
        """The point at τ in [0, 1], and the velocity, of a curve from the identity to retract(x).

        The curve leaves the geodesic by `bend`, in exponential coordinates about the geodesic's
        midpoint. None is no bend anywhere.
        """
        xi = self.geodesic(x)
        if bend is None:
            return self.group.exp(_trees.scale(tau, xi)), xi
        u = _trees.add(_trees.scale(tau - 0.5, xi), bend)
        g, v = self.exp_and_velocity(u, _trees.add(xi, bend_rate))
        return self.group.compose(self.group.exp(_trees.scale(0.5, xi)), g), v

    def along(
        self, g: Element, x: Velocity, start: Velocity, tau: Scalar | None, bends: Bends
    ) -> tuple[Element, Velocity]:
        """The same from g·exp(start) to g·retract(x), to first order in start.

        A τ of None is the middle of the geodesic, for which a chart may have a shortcut.
        """
        x = self.varied(x, start, self.group.zero())
        point, velocity = self.curve(x, 0.5 if tau is None else tau, *bends or (None, None))
        return self.group.compose(self.displace(g, start), point), velocity

    def exp_and_velocity(self, u: Velocity, rate: Velocity) -> tuple[Element, Velocity]:
        g, g_rate = jax.jvp(self.group.exp, (u,), (rate,))
        return g, self.trivialise(g, g_rate)

    def magnitude(self, g: Element) -> Velocity:
        """The size of the numbers that hold g, along each direction: round-off is ε times this."""
        largest = jnp.max(jnp.abs(_trees.flatten(g)), initial=0.0)
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, largest), self.group.zero())

    def rotations(self, g: Element) -> list[Array]:
        """The rotation matrices within g, which may have leading axes."""
        return []

    def constraints(self, g: Element) -> dict[str, Array]:
        """What must be zero for g to be an element, by a place such as "['arm']"."""
        return {}

    def checked(self, name: str, g: Given) -> Element:
        """A user's g as an element, or an `InputError`."""
        return shaped_like(name, g, self.group.identity())

    def are_exact(self, g: Element) -> bool:
        """Whether `checked` is sure to leave each of these finite elements as it is."""
        return False

    def stacked(self, name: str, g: Given, leading: tuple[int, ...]) -> Element:
        """A user's elements along these leading axes, as arrays that are still to be checked."""
        return g

    def factors(self) -> list[LieGroup]:
        """The groups that this one is a product of, at any depth."""
        return [self.group]


@functools.singledispatch
def chart_of(group: LieGroup) -> Chart:
    return Chart(group)


def between(group: LieGroup, a: Element, b: Element) -> Velocity:
    """The velocity that leads from a to b in unit time."""
    return group.log(group.compose(group.inverse(a), b))


def is_on_the_group(group: LieGroup, g: Element) -> jax.Array:
    """Whether the rotations within an element are rotations, as nearly as computed ones are."""
    holds = jnp.array(True)
    for R in chart_of(group).rotations(g):
        holds &= (jnp.abs(R.mT @ R - np.eye(3)) <= COMPUTED).all() & (jnp.linalg.det(R) > 0).all()
    return holds
