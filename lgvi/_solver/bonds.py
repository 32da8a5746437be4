"""What constraints add to a step.

They hold at the scheme's inner points and at the end. Their multipliers act at the start and at the
inner points, and a last one brings p′ onto ġ = 0. For `Verlet` that is RATTLE.
"""

from functools import partial
from typing import NamedTuple

import jax

from .. import _trees
from .._dynamics.constraints.holonomic import ByConstraint, Constraints, is_constrained
from .._dynamics.constraints.kkt import Saddle
from .._dynamics.lagrangian import scalar_lagrangian
from .._mechanics import State
from .._newton.iteration import FindRoot, Give
from .._rules.base import Path, Scheme
from ..typing import Configuration, Scalar, Velocity

Forces = tuple[ByConstraint, ...]  # the multipliers at a step's start and inner points


class Bonds(NamedTuple):
    scheme: Scheme
    find_root: FindRoot

    def unknowns(
        self, h: Scalar, at: tuple[Scalar, Configuration, Velocity]
    ) -> tuple[_trees.Layout, Give]:
        """The layout of a step's `Forces`, which is empty for a model with no constraints."""
        if not is_constrained(self.scheme.model):
            return _trees.Layout(()), None
        give = _trees.scale(h * h, Saddle(self.scheme.model, self.find_root, at).give())
        gives = (give,) * (1 + self.scheme.stage_count)
        return _trees.Layout(gives), _trees.flatten(gives)

    def work(self, forces: Forces, start: Velocity, path: Path) -> Scalar:
        """h·Σλ·g, with the start moved as in `Scheme.action_from`."""
        if not forces:
            return 0.0
        g = Constraints(self.scheme.model)
        points = [(path.t, self.scheme.chart.displace(path.q, start))]
        points += self.scheme.inner_points(start, path)
        return path.h * _trees.dot(list(forces), [g(*point) for point in points])

    def gaps(self, path: Path, t_end: Scalar) -> list[ByConstraint]:
        end = t_end, self.scheme.chart.displace(path.q, path.x)
        points = [*self.scheme.inner_points(self.scheme.model.group.zero(), path), end]
        return [Constraints(self.scheme.model)(*point) for point in points]

    def starts_singular(self, forces: Forces, h: Scalar, state: State, v: Velocity) -> jax.Array:
        """Whether the constraints are losing rank where the step starts."""
        (t, q, p), model, impulses = state, self.scheme.model, _trees.scale(h, forces[0])
        pull = Constraints(model).pull(t, q, impulses)
        seems_so = Saddle(model, self.find_root, (t, q, v)).is_singular(impulses, pull, p)

        # Newton's method may leave a large stress in redundant rows. Undoing the pull finds none.
        def is_so(_: jax.Array, one: Scalar) -> jax.Array:
            pulled = State(t, q, _trees.add(p, _trees.scale(one, pull)))
            return ~self.projected(pulled, v)[2]

        return _trees.only_if(seems_so, is_so, seems_so)

    def projected(self, state: State, guess: Velocity) -> tuple[State, Scalar, jax.Array]:
        """After the impulse Gᵀμ that gives ġ = 0; its work; and whether it was found."""
        model, (t, q, p) = self.scheme.model, state
        g, saddle = Constraints(model), Saddle(model, self.find_root, (t, q, guess))
        momentum = partial(jax.grad(scalar_lagrangian, 3), model, t, q)
        _, mu, solved = saddle.solved(momentum, p, partial(g.rate, t, q), guess)
        impulse, work = g.pull(t, q, mu), -_trees.dot(mu, g.rate(t, q, model.group.zero()))
        is_sound = solved & ~saddle.is_singular(mu, impulse, p)
        return State(t, q, _trees.add(p, impulse)), work, is_sound
