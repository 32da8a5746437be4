"""A whole step of any rule: its forces, its substeps, and the guess that it starts from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _native, _trees
from .._groups import Element, Velocity
from .._mechanics import Force, Held, Model, State
from .._mechanics.inspection import as_velocity, explained
from .._rules.base import DiscreteLagrangian, TotalForce
from .newton import Wear
from .step import FindRoot, Phase, Slope, Stepper


class Memory(NamedTuple):
    """All that a run needs in order to go on exactly as if it had never paused."""

    phase: Phase
    trend: Any  # how the unknowns changed over the last step
    warm: Any  # whether there was a last step


class Term(NamedTuple):
    """One force on a model, which gives the whole shape of a velocity."""

    name: str
    force: TotalForce
    held: bool


def force_terms(model: Model, forces: Sequence[Force]) -> list[Term]:
    """The model's own force, if it has one, and then the others."""

    def term(name: str, function: Any, held: bool) -> Term:
        def force(t: Any, q: Element, v: Velocity) -> Velocity:
            with _native.keep_nans():
                value = explained(name, function, model, t, q, v)
            return as_velocity(f"The result of {name}", value, model.group.zero())

        return Term(name, force, held)

    terms = []
    if type(model).force is not Model.force:
        terms.append(term(f"{type(model).__name__}.force", type(model).force, False))
    for force in forces:
        inner = force.force if isinstance(force, Held) else force
        terms.append(term(type(inner).__name__, inner, isinstance(force, Held)))
    return terms


def cold_memory(model: Model, rule: DiscreteLagrangian, state: State) -> Memory:
    """The memory before a first step, but for the slope, which `Integrator.prime` fills in."""
    rates = np.zeros(model.group.dim * (1 + rule._substeps()[0]._stage_count))
    slope = Slope(np.zeros(()), model.group.zero())
    phase = Phase(state, 0.0, slope, rates, rates[: model.group.dim], Wear(), True, 0.0)
    return Memory(phase, rates, False)


class Integrator:
    """A model, its forces and a rule, with a way to solve equations."""

    def __init__(
        self, model: Model, forces: Sequence[Force], rule: DiscreteLagrangian, find_root: FindRoot
    ) -> None:
        base, self._shares = rule._substeps()
        self._stepper = Stepper(model, base, find_root)
        self._terms = force_terms(model, forces)

    def prime(self, memory: Memory, v: Velocity | None = None) -> Memory:
        """Make a cold memory ready for its first step. `v` is its velocity, if that is known."""
        phase = memory.phase
        (t, q, p), rates = phase.state, phase.rates
        slope = _trees.where(memory.warm, phase.slope, self._stepper.slope(t, q))
        # A force may be undefined at rest, or have a root there that is not the motion's.
        if not _trees.is_concrete([term.force(t, q, p) for term in self._terms]):
            v = (
                jax.lax.stop_gradient(self.velocity(jax.lax.stop_gradient(memory))[0])
                if v is None
                else v
            )
            guess = jnp.zeros(len(rates)).at[: self._stepper.model.group.dim].set(_trees.flatten(v))
            rates = jnp.where(memory.warm | (rates != 0).any(), rates, guess)
        return memory._replace(phase=phase._replace(slope=slope, rates=rates))

    def velocity(self, memory: Memory) -> tuple[Velocity, jax.Array]:
        """The velocity that belongs to the momentum, and whether it could be found."""
        return self._stepper.velocity(memory.phase.state, memory.phase.rates)

    def step(self, memory: Memory, h: Any, t_end: Any) -> Memory:
        before, force = self._with_inputs_held(memory)
        if len(self._shares) > 1:
            after = self._substeps(before, force, h, t_end)
            return Memory(after, jnp.zeros_like(memory.trend), jnp.array(True))
        after = self._stepper.step(before, force, h, t_end, before.rates + memory.trend)
        trend = jnp.where(memory.warm & (after.rates != 0), after.rates - before.rates, 0.0)
        return Memory(after, trend, jnp.array(True))

    def _with_inputs_held(self, memory: Memory) -> tuple[Phase, TotalForce | None]:
        """The sum of the forces, for the step that starts here."""
        phase, held = memory.phase, []
        if any(term.held for term in self._terms):
            v, found = self.velocity(memory)
            phase = phase._replace(solved=phase.solved & found)
            held = [
                term.force(phase.state.t, phase.state.q, v) for term in self._terms if term.held
            ]

        def total(t: Any, q: Element, v: Velocity) -> Velocity:
            return _trees.add(
                *held, *(term.force(t, q, v) for term in self._terms if not term.held)
            )

        return phase, total if self._terms else None

    def _substeps(self, phase: Phase, force: TotalForce | None, h: Any, t_end: Any) -> Phase:
        shares = np.array(self._shares)
        remaining = np.append(1 - np.cumsum(shares[:-1]), 0.0)

        def substep(phase: Phase, part: tuple[Any, Any]) -> tuple[Phase, None]:
            share, remaining = part
            return self._stepper.step(
                phase, force, share * h, t_end - remaining * h, phase.rates
            ), None

        return jax.lax.scan(substep, phase, (shares, remaining))[0]
