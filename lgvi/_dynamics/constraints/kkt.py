"""Equations in a velocity or an acceleration, with the multipliers that hold it to constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ... import _trees
from ..._mechanics import Model
from ..._newton.iteration import GIVE, FindRoot
from ...typing import Configuration, Covector, Scalar, Velocity
from ..lagrangian import scalar_lagrangian
from .holonomic import ByConstraint, Constraints, probes

_CANCELLING = 2e-5
_FEEBLE = 1e-4  # a row of less than this share of its array's largest is taken to be so large


class Saddle(NamedTuple):
    model: Model
    find_root: FindRoot
    at: tuple[Scalar, Configuration, Velocity]

    def masses(self) -> jax.Array:
        """About the diagonal of the mass matrix."""
        (t, q, v), layout = self.at, _trees.Layout(self.at[2])

        def momentum(u: jax.Array) -> jax.Array:
            return _trees.flatten(
                jax.grad(scalar_lagrangian, 3)(self.model, t, q, layout.unflatten(u))
            )

        times_mass = jax.linearize(momentum, _trees.flatten(v))[1]
        rows = [times_mass(x) ** 2 for x in probes(layout.size)]
        masses = jnp.sqrt(sum(rows) / len(rows))
        return masses + 1e-14 * masses.max()

    def give(self) -> ByConstraint:
        """It goes with the diagonal of G·M⁻¹·Gᵀ, so that units and masses do not matter."""
        squares = Constraints(self.model).squares(*self.at[:2], jax.lax.rsqrt(self.masses()))
        sizes = jax.tree.map(lambda x: x + _FEEBLE * x.sum() / max(x.size, 1), squares)
        return jax.tree.map(lambda x: GIVE * jnp.where(x > 0, x, 1.0), sizes)

    def is_singular(self, multipliers: ByConstraint, pull: Covector, p: Covector) -> jax.Array:
        """Whether large multipliers all but cancel, as where the constraints are losing rank.

        Round-off then sets the direction in which the motion may go on.
        """
        each = _trees.dot(jax.tree.map(jnp.square, multipliers), self.give()) / GIVE
        together, motion = ((_trees.flatten(x) ** 2 / self.masses()).sum() for x in (pull, p))
        return (each > motion) & (each * _CANCELLING**2 > together)

    def solved(
        self,
        momentum: Callable[[Velocity], Covector],
        load: Covector,
        gaps: Callable[[Velocity], ByConstraint],
        guess: Velocity,
        beside: Velocity = None,
    ) -> tuple[Velocity, ByConstraint, jax.Array]:
        """The u and λ for which momentum(u) = load + Gᵀλ and gaps(u) = 0; and whether it worked.

        The gaps may add u to numbers of the sizes `beside`, which rounds it.
        """
        give = self.give()
        layout, none = _trees.Layout((guess, give)), jax.tree.map(jnp.zeros_like, give)

        def equations(x: jax.Array) -> jax.Array:
            u, multipliers = layout.unflatten(x)
            loads = _trees.add(load, Constraints(self.model).pull(*self.at[:2], multipliers))
            return _trees.flatten(
                _trees.add((momentum(u), none), _trees.scale(-1.0, (loads, gaps(u))))
            )

        sizes = _trees.flatten(load) / self.masses() if beside is None else _trees.flatten(beside)
        magnitude = jnp.append(sizes, _trees.flatten(none))
        start = layout.regrouped(_trees.flatten((guess, none)))
        root = self.find_root(equations, start, jnp.abs(magnitude), None, _trees.flatten(give))
        u, multipliers = layout.unflatten(root.x)
        return u, multipliers, root.converged
