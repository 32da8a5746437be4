"""The continuous equations of motion, for reactions and for what steers the steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._groups import chart_of
from .._mechanics import Model
from .._newton.iteration import FindRoot
from .._rules.base import TotalForce
from .._trees import Tree
from ..typing import Configuration, Covector, Scalar, Velocity
from .constraints.holonomic import ByConstraint, Constraints, is_constrained
from .constraints.kkt import Saddle
from .lagrangian import scalar_lagrangian
from .linearization import bracket

Point = tuple[Scalar, Configuration, Velocity]


class Motion(NamedTuple):
    model: Model
    forces: Sequence[TotalForce]
    find_root: FindRoot

    def momentum(self, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        return jax.grad(scalar_lagrangian, 3)(self.model, t, q, v)

    def energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        return _trees.dot(self.momentum(t, q, v), v) - scalar_lagrangian(self.model, t, q, v)

    def changed(self, function: Callable[..., Tree], at: Point, rates: Point) -> tuple[Tree, Tree]:
        """A function of (t, q, v), and its rate as those change. That of q is a velocity."""
        (t, q, v), group = at, self.model.group

        def near(t: Scalar, eta: Velocity, v: Velocity) -> Tree:
            return function(t, chart_of(group).displace(q, eta), v)

        return jax.jvp(near, *_trees.as_doubles(((t, group.zero(), v), rates)))

    def times_mass(self, at: Point, u: Velocity) -> Covector:
        t, q, v = at
        return jax.jvp(lambda v: self.momentum(t, q, v), *_trees.as_doubles(((v,), (u,))))[1]

    def over_mass(self, at: Point, load: Covector) -> Velocity:
        """Along the constraints."""
        if is_constrained(self.model):
            return self._held(at, load, None)[0]
        layout = _trees.Layout(load)

        def mismatch(u: jax.Array) -> jax.Array:
            return _trees.flatten(self.times_mass(at, layout.unflatten(u))) - _trees.flatten(load)

        zero = jnp.zeros(layout.size)
        return layout.unflatten(self.find_root(mismatch, layout.regrouped(zero), zero, None).x)

    def load(self, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        """The mass times the acceleration: ṗ = ad*_v p + ∂L/∂q + F, less what t and q give of ṗ."""
        group, zero = self.model.group, self.model.group.zero()
        p, carried = self.changed(self.momentum, (t, q, v), (1.0, v, zero))

        def virtual_work(eta: Velocity) -> Scalar:
            L = scalar_lagrangian(self.model, t, chart_of(group).displace(q, eta), v)
            return L + _trees.dot(p, bracket(group, v, eta))

        forces = [force(t, q, v) for force in self.forces]
        return _trees.add(jax.grad(virtual_work)(zero), _trees.scale(-1.0, carried), *forces)

    def acceleration(self, at: Point) -> Velocity:
        if is_constrained(self.model):
            return self.reacted(at)[0]
        return self.over_mass(at, self.load(*at))

    def reacted(self, at: Point) -> tuple[Velocity, ByConstraint]:
        """The acceleration that keeps g̈ = 0, and the multipliers. A step's own are far rougher."""
        rates = 1.0, at[2], self.model.group.zero()
        return self._held(
            at, self.load(*at), self.changed(Constraints(self.model).rate, at, rates)[1]
        )

    def _held(
        self, at: Point, load: Covector, drift: ByConstraint | None
    ) -> tuple[Velocity, ByConstraint]:
        """M·u = load + Gᵀλ, with G·u + drift = 0."""
        (t, q, _), constraints = at, Constraints(self.model)

        def gaps(u: Velocity) -> ByConstraint:
            return _trees.add(constraints.changed(t, q, 0.0, u)[1], *[drift] * (drift is not None))

        saddle = Saddle(self.model, self.find_root, at)
        return saddle.solved(partial(self.times_mass, at), load, gaps, self.model.group.zero())[:2]

    def loaded(self, at: Point) -> Callable[..., Covector]:
        """`load`, with the reactions held at these values, as the tension that tunes a string."""
        if not is_constrained(self.model):
            return self.load
        pull = partial(Constraints(self.model).pull, multipliers=self.reacted(at)[1])
        return lambda t, q, v: _trees.add(self.load(t, q, v), pull(t, q))
