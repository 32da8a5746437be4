"""Steps whose length keeps their error within a tolerance.

A step is taken in two halves, and checked against one whole. The error of each coordinate is held
against its own motion. Both are weighed as kinetic energies, so no unit or origin enters.

Both may miss a contact or a kink that lies outside all their nodes. The energy shows that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._groups import chart_of
from ..._mechanics.model import scalar_lagrangian
from ..._solver.motion import Motion, Point
from ..._trees import Flag
from ...typing import Array, Scalar, Velocity
from .course import EPSILON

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
        self,
        motion: Motion,
        order: int,
        tolerance: Scalar,
        h: Scalar,
        start: Point,
        halves: Point,
        whole: Point,
        work: Scalar,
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
        size = chart_of(group).magnitude(q)
        errors = beyond_round_off(apart, size, 1 / h)
        slips = beyond_round_off(slip, v, 1.0)
        errors = (errors + slips) / (2.0**order - 1) ** 2

        own = energies(v)
        # A trial that fails may have blown up. But at rest there is no other scale.
        is_credible = is_sound & (
            slips.sum() <= 4 * jnp.minimum(own.sum(), energies(whole[2]).sum())
        )
        peak = jnp.where((self.peak == 0) & is_credible, own.sum(), self.peak)
        moved, elapsed = self.moved + h * own, self.elapsed + h
        allowed = tolerance**2 * jnp.maximum(own, moved / elapsed)
        allowed += jnp.minimum(tolerance, _NEGLIGIBLE) ** 2 * peak
        excess = jnp.max(jnp.where(errors == 0, 0.0, errors / allowed), initial=0.0)
        is_sound &= ~jnp.isnan(excess)

        imbalance = _imbalance(motion, start, halves, work)
        usual = jnp.maximum(own.sum(), moved.sum() / elapsed)
        usual += _NEGLIGIBLE / jnp.maximum(tolerance, _NEGLIGIBLE) * peak
        is_noise = h <= jnp.maximum(_INSTANT * elapsed, 2 * SHORTEST * jnp.abs(t))
        is_noise |= h * h * own.sum() <= (1e3 * EPSILON) ** 2 * energies(size).sum()
        noise = jnp.where(is_noise & is_sound, jnp.maximum(self.noise, 4 * imbalance), self.noise)
        has_missed = imbalance > _ENERGY * tolerance * usual + noise
        excess = jnp.where(has_missed, jnp.maximum(excess, 4.0**order), excess)

        # Where a force jumps, a coordinate at rest has an error like its motion at any length.
        is_shortest = h <= jnp.maximum(2 * SHORTEST * jnp.abs(t), 1e-100)
        is_slight = errors.sum() <= jnp.maximum(tolerance, _NEGLIGIBLE) ** 2 * peak
        passes = is_sound & ((excess <= 1) | (is_shortest & is_slight))
        factor = jnp.where(is_sound, _SAFETY * excess ** (-0.5 / order), 0.5)
        rung = jnp.floor(_RUNGS * jnp.log2(h * jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)))
        ceiling = jnp.where(is_sound, self.ceiling + 1 / _RUNGS, rung + _RUNGS / 2)
        moved, elapsed = _trees.where(passes, (moved, elapsed), (self.moved, self.elapsed))
        peak = jnp.where(passes, jnp.maximum(peak, own.sum()), peak)
        longest = jnp.maximum(self.longest, h * passes)
        strain = jnp.where(h < _TINY * longest, self.strain + jnp.logical_not(is_sound), 0.0)
        control = Control(
            moved,
            elapsed,
            peak,
            noise,
            longest,
            strain,
            jnp.minimum(rung, jnp.floor(ceiling)),
            ceiling,
        )
        return Verdict(passes, (is_shortest | (strain > _MOST_STRAIN)) & ~passes, control)


def _imbalance(motion: Motion, start: Point, end: Point, work: Scalar) -> Scalar:
    """The change of energy less the work, beyond round-off."""
    (t, q, v), model, chart = end, motion.model, chart_of(motion.model.group)
    L, slope = jax.value_and_grad(lambda x: scalar_lagrangian(model, t, chart.displace(q, x), v))(
        model.group.zero()
    )
    pv = _trees.dot(motion.momentum(*end), v)
    terms = jnp.abs(_trees.flatten(slope)) @ _trees.flatten(chart.magnitude(q))
    noise = 64 * EPSILON * (jnp.abs(L) + jnp.abs(pv) + terms)
    # As 1 − cos q is for a tiny q, it may be too coarse to change at all.
    is_flat = scalar_lagrangian(model, t, start[1], v) == L
    return jnp.where(is_flat, 0.0, jnp.abs(pv - L - motion.energy(*start) - work) - noise)
