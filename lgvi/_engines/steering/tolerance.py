"""Steps whose length keeps their error within a tolerance.

A step is taken in two halves, and checked against one whole. The error of each coordinate is held
against its own motion. Both are weighed as kinetic energies, so no unit or origin enters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._groups import chart_of
from ..._solver.motion import Motion, Point
from ..._trees import Flag
from ...typing import Array, Scalar, Velocity
from .course import EPSILON

SHORTEST = 64 * EPSILON  # of the time
_RUNGS = 8  # lengths in an octave. On a ladder, round-off does not change the choice.
_NEGLIGIBLE = 1e-12  # an error in any coordinate, as a share of the whole motion
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4.2


class Verdict(NamedTuple):
    passes: Flag
    is_hopeless: Flag  # it failed, and no shorter step can be taken
    control: "Control"


class Control(NamedTuple):
    moved: Array  # ∫|v·Mv| dt of each coordinate
    elapsed: Scalar = 0.0
    peak: Scalar = 0.0  # the largest v·Mv that a step has met
    rung: Scalar = -10.0 * _RUNGS
    ceiling: Scalar = 1000.0 * _RUNGS  # it keeps off a length at which Newton's method failed

    @classmethod
    def of(cls, size: int) -> "Control":
        return cls(np.zeros(size))

    def wanted(self, t: Scalar) -> Scalar:
        return jnp.maximum(jnp.exp2(self.rung / _RUNGS), SHORTEST * jnp.abs(t))

    def after_a_short_step(self, before: "Control") -> "Control":
        """It tells little of a longer one."""
        return self._replace(rung=before.rung)

    def judged(
        self,
        motion: Motion,
        order: int,
        tolerance: Scalar,
        h: Scalar,
        halves: Point,
        whole: Point,
        is_sound: Flag,
    ) -> Verdict:
        group, (t, q, v) = motion.model.group, halves
        layout = _trees.Layout(v)

        def energies(u: Velocity) -> Array:
            return jnp.abs(_trees.flatten(u) * _trees.flatten(motion.times_mass(halves, u)))

        def beyond_round_off(difference: Velocity, size: Velocity, scale: Scalar) -> Array:
            x, noise = _trees.flatten(difference), 4 * EPSILON * jnp.abs(_trees.flatten(size))
            return energies(layout.unflatten(scale * (x - jnp.clip(x, -noise, noise))))

        apart = group.log(group.compose(group.inverse(q), whole[1]))
        slip = _trees.add(whole[2], _trees.scale(-1.0, v))
        errors = beyond_round_off(apart, chart_of(group).magnitude(q), 1 / h)
        errors = (errors + beyond_round_off(slip, v, 1.0)) / (2.0**order - 1) ** 2

        own = energies(v)
        peak = jnp.maximum(
            self.peak, jnp.where(is_sound & (errors.sum() < own.sum()), own.sum(), 0)
        )
        moved, elapsed = self.moved + h * own, self.elapsed + h
        allowed = tolerance**2 * jnp.maximum(own, moved / elapsed)
        allowed += jnp.minimum(tolerance, _NEGLIGIBLE) ** 2 * peak
        excess = jnp.max(jnp.where(errors == 0, 0.0, errors / allowed), initial=0.0)
        is_sound &= ~jnp.isnan(excess)

        # Where a force jumps, a coordinate at rest has an error like its motion at any length.
        is_shortest = h <= jnp.maximum(2 * SHORTEST * jnp.abs(t), 1e-100)
        is_slight = errors.sum() <= jnp.maximum(tolerance, _NEGLIGIBLE) ** 2 * peak
        passes = is_sound & ((excess <= 1) | (is_shortest & is_slight))
        factor = jnp.where(is_sound, _SAFETY * excess ** (-0.5 / order), 0.5)
        rung = jnp.floor(_RUNGS * jnp.log2(h * jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)))
        ceiling = jnp.where(is_sound, self.ceiling + 1 / _RUNGS, rung + _RUNGS / 2)
        moved, elapsed = _trees.where(passes, (moved, elapsed), (self.moved, self.elapsed))
        control = Control(moved, elapsed, peak, jnp.minimum(rung, jnp.floor(ceiling)), ceiling)
        return Verdict(passes, is_shortest & ~passes, control)
