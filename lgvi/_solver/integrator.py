"""A whole step of any rule: its forces, its substeps, and the guess that it starts from."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _compiler, _trees
from .._dynamics.constraints.holonomic import Constraints, is_constrained
from .._dynamics.equations import Motion
from .._dynamics.validation import as_velocity, call_user_code
from .._mechanics import Force, Held, Model, State
from .._mechanics.force import Scheduled
from .._newton.iteration import FindRoot, Wear
from .._rules.base import DiscreteLagrangian, TotalForce
from .._rules.composition import substeps
from .._rules.schemes import scheme_of
from ..typing import Array, Configuration, Covector, Scalar, Velocity
from .step import ElementaryStep, Slope, StepEnd


class SolverState(NamedTuple):
    """All that a run needs in order to go on exactly as if it had never paused."""

    end: StepEnd
    trend: Array  # how the unknowns changed over the last step
    warm: _trees.Flag  # whether there was a last step


class Term(NamedTuple):
    """One force on a model, which gives the whole shape of a velocity."""

    name: str
    model: Model
    function: Callable[..., Covector]
    held: bool = False

    def force(self, t: Scalar, q: Configuration, v: Velocity) -> Velocity:
        with _compiler.keep_nans():
            value = call_user_code(self.name, self.function, self.model, t, q, v)
        return as_velocity(f"The result of {self.name}", value, self.model.group.zero())

    def during(self, t_end: Scalar, h: Scalar) -> TotalForce:
        """A schedule's entry lasts the whole step, though another begins at its end."""
        if isinstance(self.function, Scheduled):
            return self._replace(function=partial(self.function.as_at, t_end - h / 2)).force
        return self.force


def force_terms(model: Model, forces: Sequence[Force]) -> list[Term]:
    """The model's own force, if it has one, and then the others."""
    terms = []
    if type(model).force is not Model.force:
        terms.append(Term(f"{type(model).__name__}.force", model, type(model).force))
    for force in forces:
        inner = force.force if isinstance(force, Held) else force
        terms.append(Term(type(inner).__name__, model, inner, isinstance(force, Held)))
    return terms


def cold_solver(model: Model, rule: DiscreteLagrangian, state: State) -> SolverState:
    """Before a first step, but for the slope, which `Integrator.prime` fills in."""
    rates = np.zeros(model.group.dim * (1 + scheme_of(rule, model).stage_count))
    slope = Slope(np.zeros(()), model.group.zero())
    end = StepEnd(state, 0.0, slope, rates, rates[: model.group.dim], Wear(), True, 0.0)
    return SolverState(end, rates, False)


class Integrator:
    """A model, its forces and a rule, with a way to solve equations."""

    def __init__(
        self, model: Model, forces: Sequence[Force], rule: DiscreteLagrangian, find_root: FindRoot
    ) -> None:
        self.shares, self._dim = np.array(substeps(rule)[1]), model.group.dim
        self.remaining = np.append(1 - np.cumsum(self.shares[:-1]), 0.0)  # after each substep
        self._elementary = ElementaryStep(scheme_of(rule, model), find_root)
        self._terms = force_terms(model, forces)
        self.motion = Motion(model, [term.force for term in self._terms], find_root)

    def prime(self, solver: SolverState, v: Velocity | None = None) -> SolverState:
        """Make a cold state ready for its first step. `v` is its velocity, if that is known."""
        end = solver.end
        (t, q, p), rates = end.state, end.rates
        slope = _trees.where(solver.warm, end.slope, self._elementary.slope(t, q))
        # A force may be undefined at rest, or have a root there that is not the motion's.
        if not _trees.is_concrete([term.force(t, q, p) for term in self._terms]):
            if v is None:
                v = jax.lax.stop_gradient(self.velocity(jax.lax.stop_gradient(solver))[0])
            guess = jnp.zeros(len(rates)).at[: self._dim].set(_trees.flatten(v))
            rates = jnp.where(solver.warm | (rates != 0).any(), rates, guess)
        return solver._replace(end=end._replace(slope=slope, rates=rates))

    def velocity(self, solver: SolverState) -> tuple[Velocity, jax.Array]:
        """The velocity that belongs to the momentum, and whether it could be found."""
        return self._elementary.velocity(solver.end.state, solver.end.rates)

    def unknown_count(self, example: State) -> int:
        """In a substep's equations."""
        model, count = self.motion.model, self._dim
        if is_constrained(model):
            count += _trees.Layout(jax.eval_shape(Constraints(model).__call__, *example[:2])).size
        return count * (1 + self._elementary.scheme.stage_count)

    def restarted(self, end: StepEnd, state: State) -> StepEnd:
        """At a state that no step has led to. Its velocity is brought onto the constraints."""
        end = end._replace(state=state, slope=self._elementary.slope(state.t, state.q))
        return self._elementary.projected(end) if is_constrained(self.motion.model) else end

    def step(self, solver: SolverState, h: Scalar, t_end: Scalar) -> SolverState:
        solver, held = self.sampled(solver)
        if len(self.shares) == 1:
            return self.substep(solver, held, h, t_end)[0]

        def substep(end: StepEnd, part: tuple[Scalar, Scalar]) -> tuple[StepEnd, None]:
            (share, remaining), now = part, solver._replace(end=end)
            return self.substep(now, held, share * h, t_end - remaining * h)[0].end, None

        after = jax.lax.scan(substep, solver.end, (self.shares, self.remaining))[0]
        return SolverState(after, jnp.zeros_like(solver.trend), jnp.array(True))

    def sampled(self, solver: SolverState) -> tuple[SolverState, list[Covector]]:
        """With the values of the `Held` forces, for the step that starts here."""
        if not any(term.held for term in self._terms):
            return solver, []
        end, (v, found) = solver.end, self.velocity(solver)
        held = [term.force(end.state.t, end.state.q, v) for term in self._terms if term.held]
        return solver._replace(end=end._replace(solved=end.solved & found)), held

    def substep(
        self,
        solver: SolverState,
        held: Sequence[Covector],
        h: Scalar,
        t_end: Scalar,
        known: Array | None = None,
    ) -> tuple[SolverState, jax.Array]:
        """A whole step, unless the rule is a composition; and the root of its equations."""
        before, acting = solver.end, [term for term in self._terms if not term.held]

        def total(t: Scalar, q: Configuration, v: Velocity) -> Velocity:
            return _trees.add(*held, *(term.during(t_end, h)(t, q, v) for term in acting))

        force, guess = total if self._terms else None, before.rates
        if len(self.shares) == 1:
            guess = _trees.add(*map(self._elementary.unknowns.regrouped, (guess, solver.trend)))
        after, root = self._elementary.step(before, force, h, t_end, guess, known)
        trend = jnp.where(solver.warm & (after.rates != 0), after.rates - before.rates, 0.0)
        return SolverState(after, trend, jnp.array(True)), root
