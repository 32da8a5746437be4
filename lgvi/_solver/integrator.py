"""A whole step of any rule: its forces, its substeps, and the guess that it starts from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _native, _trees
from .._groups import Element, Velocity
from .._mechanics import Force, Model, State
from .._mechanics.inspection import as_velocity, explained
from .._rules.base import DiscreteLagrangian, TotalForce
from .step import FindRoot, Phase, Slope, Stepper


class Memory(NamedTuple):
    """All that a run needs in order to go on exactly as if it had never paused."""

    phase: Phase
    trend: jax.Array  # how the unknowns changed over the last step
    warm: Any  # whether there was a last step


def force_terms(model: Model, forces: Sequence[Force]) -> list[tuple[str, TotalForce]]:
    """Each force on the model, its own included, by name and with the whole shape of a velocity."""

    def term(name: str, function: Any, *leading: Any) -> tuple[str, TotalForce]:
        def force(t: Any, q: Element, v: Velocity) -> Velocity:
            with _native.keep_nans():
                value = explained(name, function, *leading, t, q, v)
            return as_velocity(f"The result of {name}", value, model.group.zero())

        return name, force

    own = (
        []
        if type(model).force is Model.force
        else [term(f"{type(model).__name__}.force", model.force)]
    )
    return own + [term(type(force).__name__, force, model) for force in forces]


def cold_memory(model: Model, rule: DiscreteLagrangian, state: State, work: Any = 0.0) -> Memory:
    """The memory before a first step, but for the slope, which `Integrator.prime` fills in."""
    rates = np.zeros(model.group.dim * (1 + rule._substeps()[0]._stage_count))
    slope = Slope(np.zeros(()), model.group.zero())  # type: ignore[arg-type]
    phase = Phase(state, work, slope, rates, True, 0.0)  # type: ignore[arg-type]
    return Memory(phase, rates, False)  # type: ignore[arg-type]


class Integrator:
    """A model, its forces and a rule, with a way to solve equations."""

    def __init__(
        self, model: Model, forces: Sequence[Force], rule: DiscreteLagrangian, find_root: FindRoot
    ) -> None:
        base, self._shares = rule._substeps()
        self._stepper = Stepper(model, base, find_root)
        self._terms = [force for _, force in force_terms(model, forces)]

    def prime(self, memory: Memory) -> Memory:
        phase = memory.phase
        slope = self._stepper.slope(phase.state.t, phase.state.q)
        return memory._replace(
            phase=phase._replace(slope=_trees.where(memory.warm, phase.slope, slope))
        )

    def velocity(self, memory: Memory) -> tuple[Velocity, jax.Array]:
        """The velocity that belongs to the momentum, and whether it could be found."""
        return self._stepper.velocity(memory.phase.state, memory.phase.rates)

    def step(self, memory: Memory, h: Any, t_end: Any) -> Memory:
        before = memory.phase
        force = self._total_force if self._terms else None
        after = self._stepper.step(before, force, h, t_end, before.rates + memory.trend)
        trend = jnp.where(memory.warm, after.rates - before.rates, 0.0)
        return Memory(after, trend, jnp.array(True))

    def _total_force(self, t: Any, q: Element, v: Velocity) -> Velocity:
        return _trees.add(*(force(t, q, v) for force in self._terms))
