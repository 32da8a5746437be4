"""Steps whose length keeps each coordinate's error within a share of its own motion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._trees import Flag
from ...typing import Array, Scalar
from ..state import EPSILON
from .error_estimate import Errors

SHORTEST = 64 * EPSILON  # of the time
_RUNGS = 8  # lengths in an octave. On a ladder, round-off does not change the choice.
_NEGLIGIBLE = 1e-12  # an error in any coordinate, as a share of the whole motion
_ENERGY = 30.0  # tolerances, which a smooth motion stays well within
_INSTANT = 1e-10  # of the time so far. What the energy changes by in that is round-off.
_TINY, _MOST_STRAIN = 1e-4, 200  # as where the motion sticks on a jump in a force
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4.2


class Verdict(NamedTuple):
    passes: Flag
    is_hopeless: Flag  # it failed, and no shorter step can be taken
    control: "Control"


class Control(NamedTuple):
    moved: Array  # ∫|v·Mv| dt of each coordinate
    elapsed: Scalar = 0.0
    peak: Scalar = 0.0  # the largest v·Mv that a step has met
    noise: Scalar = 0.0  # of the energy
    longest: Scalar = 0.0  # of the steps
    strain: Scalar = 0.0  # the trials with no solution since the steps became tiny beside that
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
        self, errors: Errors, order: int, tolerance: Scalar, t: Scalar, h: Scalar, is_sound: Flag
    ) -> Verdict:
        is_shortest = h <= jnp.maximum(2 * SHORTEST * jnp.abs(t), 1e-100)
        now = self._scaled(errors, h, is_shortest, is_sound)
        excess = now._excess(errors, order, tolerance)
        is_sound &= ~jnp.isnan(excess)
        # Where a force jumps, a coordinate at rest has an error like its motion at any length.
        is_slight = errors.each.sum() <= jnp.maximum(tolerance, _NEGLIGIBLE) ** 2 * now.peak
        passes = is_sound & ((excess <= 1) | (is_shortest & is_slight))

        taken = now._replace(
            peak=jnp.maximum(now.peak, errors.motion.sum()), longest=jnp.maximum(now.longest, h)
        )
        now = _trees.where(passes, taken, now._replace(moved=self.moved, elapsed=self.elapsed))
        factor = jnp.where(is_sound, _SAFETY * excess ** (-0.5 / order), 0.5)
        rung = jnp.floor(_RUNGS * jnp.log2(h * jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)))
        ceiling = jnp.where(is_sound, self.ceiling + 1 / _RUNGS, rung + _RUNGS / 2)
        strain = jnp.where(h < _TINY * now.longest, self.strain + jnp.logical_not(is_sound), 0.0)
        now = now._replace(
            rung=jnp.minimum(rung, jnp.floor(ceiling)), ceiling=ceiling, strain=strain
        )
        return Verdict(passes, (is_shortest | (strain > _MOST_STRAIN)) & ~passes, now)

    def _scaled(self, errors: Errors, h: Scalar, is_shortest: Flag, is_sound: Flag) -> "Control":
        """With the scales that a trial is held against."""
        elapsed = self.elapsed + h
        is_noise = is_sound & (is_shortest | errors.is_still | (h <= _INSTANT * elapsed))
        # A trial that fails may have blown up. But at rest there is no other scale.
        is_first = is_sound & errors.is_credible & (self.peak == 0)
        return self._replace(
            moved=self.moved + h * errors.motion,
            elapsed=elapsed,
            peak=jnp.where(is_first, errors.motion.sum(), self.peak),
            noise=jnp.where(is_noise, jnp.maximum(self.noise, 4 * errors.imbalance), self.noise),
        )

    def _excess(self, errors: Errors, order: int, tolerance: Scalar) -> Scalar:
        """The square of the largest error over what is allowed."""
        mean, slight = self.moved / self.elapsed, jnp.minimum(tolerance, _NEGLIGIBLE)
        allowed = tolerance**2 * jnp.maximum(errors.motion, mean) + slight**2 * self.peak
        excess = jnp.max(jnp.where(errors.each == 0, 0.0, errors.each / allowed), initial=0.0)
        energy = tolerance * jnp.maximum(errors.motion.sum(), mean.sum()) + slight * self.peak
        has_missed = errors.imbalance > _ENERGY * energy + self.noise
        return jnp.where(has_missed, jnp.maximum(excess, 4.0**order), excess)
