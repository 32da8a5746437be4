"""Steps that resolve the model's fastest motion, which one power iteration a step keeps track of.

The step shrinks at once, but grows only after a wait, which doubles each time that it has to shrink
again. So on a motion that recurs it becomes constant, and the run is symplectic from then on.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._dynamics.lagrangian import TangentPoint, jvp, mass_product
from ..._groups import LieGroup, chart_of
from ..._trees import Flag
from ...typing import Array, Scalar
from ..inputs import LoopContext
from ..monitors import resolved_angle
from .base import VariableController

_SURELY_STABLE = 1.0  # step × frequency
_FIRST_STEP, _RAMP = 1e-9, 1.25  # in the time unit; and a step's growth until something bounds it
_SAFETY = 0.85
_FIRST_WAIT = 64.0  # steps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EstimatedController(VariableController):
    """Follows the highest frequency. Checkpoints store the fields in this order."""

    mode: Array  # the power method's vector
    frequency: Scalar = 1.0
    length: Scalar = 0.0
    wait: Scalar = 0.0  # the steps before it may grow; 0 until something has bounded it
    waited: Scalar = 0.0
    has_grown: Flag = False

    @classmethod
    def initial(cls, size: int, time_unit: float) -> Self:
        return cls(_generic_direction(size), 1 / time_unit)

    def step_size(
        self, context: LoopContext, at: TangentPoint, elapsed: Scalar
    ) -> tuple[Scalar, Self]:
        mode, frequency = self._power_iteration(context, at)
        fastest = jnp.maximum(frequency, _fastest_spin(context.model.group, at))
        allowed = min(resolved_angle(context.system.rule), _SURELY_STABLE) / fastest
        is_ramp, shrinks = self.wait == 0, self.length > allowed
        waited = jnp.where((allowed > 1.5 * self.length) & (fastest > 0), self.waited + 1, 0.0)
        grows = ~is_ramp & (waited >= self.wait)
        least = jnp.maximum(_FIRST_STEP * context.parameters.time_unit, 1e-12 * elapsed)
        length = jnp.where(is_ramp, jnp.maximum(_RAMP * self.length, least), self.length)
        length = jnp.where(grows, 2 * length, length)
        is_bound = shrinks | (length > allowed)
        length = jnp.where(is_bound, _SAFETY * allowed, length)
        wait = jnp.where(is_ramp & is_bound, _FIRST_WAIT, self.wait)
        wait = jnp.where(shrinks & self.has_grown, 2 * wait, wait)
        waited, has_grown = jnp.where(grows, 0.0, waited), (self.has_grown | grows) & ~shrinks
        after = type(self)(mode, frequency, length, wait, waited, has_grown)
        return jnp.abs(context.clock.step) * length, after

    def _power_iteration(self, context: LoopContext, at: TangentPoint) -> tuple[Array, Scalar]:
        """Improve u and ω in ω²·u ≈ M⁻¹(K + ω·C)·u, where C holds damping and gyroscopic terms."""
        model, equations, layout = context.model, context.integrator.equations, _trees.Layout(at[2])
        u, unit = layout.unflatten(self.mode), context.parameters.time_unit
        rate = _trees.scale(jnp.where(self.frequency > 0, self.frequency, 1 / unit), u)
        load = jvp(model.group, equations.load_with_reactions(at), at, (0.0, u, rate))[1]
        response = equations.constraints.solve_mass(at, load)
        inertia = _trees.dot(mass_product(model, at, u), u)
        fourth_power = jnp.abs(_trees.dot(load, response) / inertia)
        flat, is_known = _trees.flatten(response), jnp.isfinite(fourth_power) & (fourth_power > 0)
        # A little of every direction stays in, since any may stiffen later.
        mode = flat / jnp.sqrt(flat @ flat) + 1e-3 * _generic_direction(layout.size)
        return jnp.where(is_known, mode, self.mode), jnp.where(is_known, fourth_power**0.25, 0.0)

    def after_short_step(self, before: Self) -> Self:
        """Undo any growth, for which a step that was cut short is no reason."""
        shorter = jnp.minimum(self.length, before.length)
        return replace(self, length=jnp.where(before.length > 0, shorter, self.length))


def _generic_direction(size: int) -> np.ndarray:
    """Return a fixed unit vector that is unlikely to be orthogonal to any mode."""
    entries = np.cos(np.arange(size) ** 2 + 0.5)
    return entries / (np.linalg.norm(entries) or 1.0)


def _fastest_spin(group: LieGroup, at: TangentPoint) -> Scalar:
    """Return the angular speed of the body that turns fastest."""
    rates = jvp(group, lambda t, q, v: chart_of(group).rotations(q), at, (0.0, at[2], at[2]))[1]
    squares = _trees.flatten([(rate**2).sum(axis=(-2, -1)) / 2 for rate in rates])
    return jnp.sqrt(jnp.max(squares, initial=0.0))
