"""What a Lie group must give, and the defaults that are built on that."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees, checks
from .._errors import InputError, suggestion
from .._tracing import afresh, remembered

Element = Any  # an array, or a dict of them
Velocity = Any  # the same for the algebra, and for its dual: momenta and forces


class LieGroup(_trees.Settings, abc.ABC):
    """A Lie group whose elements and velocities are arrays, or dicts of arrays.

    Velocities are left-trivialised, v = g⁻¹ġ. Momenta and forces have the shape of a velocity,
    and pair with it by the sum of products.

    A subclass gives `dim` and the six abstract methods, in `jax.numpy`. `exp` and `log` are
    differentiated at the identity, so a 0/0 there needs a series, not only a guard.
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
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), remembered(_shapes, self))

    def chord(self, f: Element) -> tuple[Element, Velocity]:
        """The midpoint of the step from the identity to f, and its displacement seen from there."""
        return self._chord(self._coordinates(f))

    # The rest is what rules and the solver use. Built-in groups give faster or more exact forms.

    def _retract(self, x: Velocity) -> Element:
        """The chart in which a step is solved. It agrees with exp to first order."""
        return self.exp(x)

    def _coordinates(self, f: Element) -> Velocity:
        """The inverse of `_retract`."""
        return self.log(f)

    def _geodesic(self, x: Velocity) -> Velocity:
        """log(retract(x))."""
        return self.log(self._retract(x))

    def _varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        """The coordinates of exp(−start)·retract(x)·exp(end), to first order in start and end."""
        back = self._retract(_trees.scale(-1.0, start))
        return self._coordinates(self.compose(back, self._displace(self._retract(x), end)))

    def _chord(self, x: Velocity) -> tuple[Element, Velocity]:
        xi = self._geodesic(x)
        return self.exp(_trees.scale(0.5, xi)), xi

    def _displace(self, g: Element, x: Velocity) -> Element:
        """g·retract(x)."""
        return self.compose(g, self._retract(x))

    def _transport(self, x: Velocity, p: Velocity) -> Velocity:
        """Ad*_f p for f = retract(x): the momentum p, seen from the end of the step."""
        f = self._retract(x)
        return jax.vjp(lambda v: self.adjoint(f, v), p)[1](p)[0]

    def _trivialise(self, g: Element, rate: Element) -> Velocity:
        """g⁻¹ġ."""
        _, at_identity = jax.jvp(lambda a: self.compose(self.inverse(g), a), (g,), (rate,))
        identity = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.identity())
        return jax.jvp(self.log, (identity,), (at_identity,))[1]

    def _curve(
        self, x: Velocity, tau: Any, bend: Velocity | None, bend_rate: Velocity | None
    ) -> tuple[Element, Velocity]:
        """The point at τ in [0, 1], and the velocity, of a curve from the identity to retract(x).

        The curve leaves the geodesic by `bend`, in exponential coordinates about the geodesic's
        midpoint. None is no bend anywhere.
        """
        xi = self._geodesic(x)
        if bend is None:
            return self.exp(_trees.scale(tau, xi)), xi
        u = _trees.add(_trees.scale(tau - 0.5, xi), bend)
        g, v = self._exp_and_velocity(u, _trees.add(xi, bend_rate))
        return self.compose(self.exp(_trees.scale(0.5, xi)), g), v

    def _exp_and_velocity(self, u: Velocity, rate: Velocity) -> tuple[Element, Velocity]:
        g, g_rate = jax.jvp(self.exp, (u,), (rate,))
        return g, self._trivialise(g, g_rate)

    def _magnitude(self, g: Element) -> Velocity:
        """The size of the numbers that hold g, along each direction: round-off is ε times this."""
        largest = jnp.max(jnp.abs(_trees.flatten(g)), initial=0.0)
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, largest), self.zero())

    def _rotations(self, g: Element) -> list[Any]:
        """The rotation matrices within g, which may have leading axes."""
        return []

    def _checked(self, name: str, g: Any) -> Element:
        """A user's g as an element, or an `InputError`."""
        return shaped_like(name, g, self.identity())

    def _stacked(self, name: str, g: Any, leading: tuple[int, ...]) -> Element:
        """A user's elements along these leading axes, as arrays that are still to be checked."""
        return g

    def _factors(self) -> list["LieGroup"]:
        """The groups that this one is a product of, at any depth."""
        return [self]


def _shapes(group: LieGroup) -> Any:
    """Of a velocity. Every run asks, and tracing takes a millisecond."""
    with afresh():
        return jax.eval_shape(lambda: group.log(group.identity()))


def shaped_like(name: str, value: Any, example: Any) -> Any:
    """A user's value as finite doubles, with the keys and shapes of the example."""
    if isinstance(example, dict):
        require_keys(name, value, example)
        return {key: shaped_like(f"{name}[{key!r}]", value[key], example[key]) for key in example}
    return checks.array(name, value, np.shape(example))


def require_keys(name: str, value: Any, keys: Any, *, all_of_them: bool = True) -> None:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a dict with the keys {list(keys)}.")
    for key in value:
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r}. {suggestion(key, keys)}")
    for key in keys:
        if all_of_them and key not in value:
            raise InputError(f"{name} lacks the key {key!r}: give each of {list(keys)}.")
