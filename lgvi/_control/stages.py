"""One step of a plan, and its end, as functions of the program's variables.

A state is x = (η, p), where q = centre·retract(η) for a centre nearby. So q never leaves the group.
A step's variables are w = (x, u, duration), and the end's are w = (x, duration).
"""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._dynamics.lagrangian import TangentPoint
from .._dynamics.validation import limit_margins
from .._groups import chart_of
from .._mechanics import State
from .._newton import root_finder
from .._solver.integrator import Integrator, SolverState, cold_solver
from .._solver.system import DiscreteSystem
from .._tracing.memoization import tracing_user_code
from .._trees import Tree, flatten
from ..typing import Array, Configuration, Scalar
from .curvature import Expansion
from .forces import SteadyControl
from .problem import Problem


class Place(NamedTuple):
    """Of a step, among the others."""

    number: Scalar
    centre: Configuration
    next_centre: Configuration


class Stages:
    """`step` gives the cost, the next x, the margins at both its ends, and how far it turns.

    `end` gives the final cost, and the miss of a target that is a function.
    """

    def __init__(self, problem: Problem, engine: str) -> None:
        self._problem, (_, q, p), u = problem, problem.start, problem.guess[0]
        self._chart, self._x = chart_of(problem.model.group), _trees.Layout((p, p))
        with tracing_user_code():
            at = jax.tree.map(lambda x: np.asarray(x, float), tuple(problem.start))
            own, models = jax.eval_shape(self._margins, at, u)
            _, misses = jax.eval_shape(problem.aims.ending, at)
        self.limits = _trees.coordinate_names(own, "limits") + [
            f"the model's limit {name!r}" for name in models
        ]
        self.misses = _trees.coordinate_names(misses, "target")
        fields = problem.system, problem.start.t, float(problem.all_steps)
        self.step = Expansion(
            self._step, fields, Place(0.0, q, q), self._x.size + u.size + 1, engine
        )
        self.end = Expansion(self._end, fields, q, self._x.size + 1, engine)

    def _step(self, engine: str, fields: Tree, place: Place, w: jax.Array) -> jax.Array:
        (system, origin, count), aims, group = fields, self._problem.aims, self._chart.group
        u, h = w[self._x.size : -1].reshape(self._problem.guess.shape[1:]), w[-1] / count
        forces = *system.forces, SteadyControl(law=aims.force, u=u)
        integrator = _integrator(engine, system := system._replace(forces=forces))
        before = integrator.prime(
            self._solver(system, integrator, origin + place.number * h, place.centre, w)
        )
        after = integrator.step(before, h, origin + (place.number + 1) * h, unroll=True)

        ends, (_, q, p) = [_at(integrator, solver) for solver in (before, after)], after.state
        cost = h / 2 * sum(aims.rate(at, u) for at in ends)
        offset = group.compose(group.inverse(place.next_centre), q)
        found = cost, self._chart.coordinates(offset), p, [self._margins(at, u) for at in ends]
        cosines = [
            (jnp.trace(R, axis1=-2, axis2=-1) - 1) / 2 for R in self._chart.rotations(offset)
        ]
        turn = jax.lax.stop_gradient(flatten(cosines).min(initial=1.0))
        return flatten((found, turn)) * jnp.where(after.solved, 1.0, jnp.nan)

    def _end(self, engine: str, fields: Tree, centre: Configuration, w: jax.Array) -> jax.Array:
        system, origin, _ = fields
        integrator = _integrator(engine, system)
        at = _at(integrator, self._solver(system, integrator, origin + w[-1], centre, w))
        return flatten(self._problem.aims.ending(at))

    def _solver(
        self,
        system: DiscreteSystem,
        integrator: Integrator,
        t: Scalar,
        centre: Configuration,
        w: jax.Array,
    ) -> SolverState:
        """From off the constraints a step would leap, so the state is first brought onto them."""
        eta, p = self._x.unflatten(w[: self._x.size])
        q = self._chart.displace(centre, eta)
        q, is_found = integrator.constraints.project_position(t, q)
        solver = cold_solver(system, State(t, q, p))._replace(solved=is_found)
        return integrator.restart(solver, solver.state)

    def _margins(self, at: TangentPoint, u: Array) -> tuple[Tree, dict[str, jax.Array]]:
        """With those of the model's own limits, at which a run of the plan would stop."""
        return self._problem.aims.margins(at, u), OrderedDict(
            limit_margins(self._problem.model, *at)
        )


def _integrator(engine: str, system: DiscreteSystem) -> Integrator:
    return Integrator(system, root_finder(engine, differentiable=True))


def _at(integrator: Integrator, solver: SolverState) -> TangentPoint:
    return *solver.state[:2], integrator.velocity(solver)[0]
