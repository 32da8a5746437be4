"""Steps whose length follows a function of the state, or the model's fastest motion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._dynamics.equations import Motion, Point
from ..._groups import chart_of
from ..._rules import DiscreteLagrangian
from ..._trees import Flag
from ...typing import Array, Scalar
from ..events.triggers import Plan
from ..monitors import fair_angle

_ASTRAY = 1.2  # how far the density may be from the function's before it starts anew
_SURELY_STABLE = 1.0  # step × frequency
_FIRST, _RAMP = 1e-9, 1.25  # seconds, and the growth of a step until something bounds it
_MARGIN, _PATIENCE = 0.85, 64.0


class Density(NamedTuple):
    """Hairer and Söderlind's control (SIAM J. Sci. Comput. 26, 2005), which is reversible.

    The density ρ = 1/h gains the rate of −log h at each state, half before it and half after.
    """

    last: Scalar = 0.0  # over the last step, or 0 to start anew
    gain: Scalar = 0.0

    def wanted(
        self, plan: Plan, motion: Motion, at: Point, scale: Scalar
    ) -> tuple[Scalar, "Density"]:
        """A length that is no positive number is given back as it is."""
        a = motion.acceleration(at) if plan.step_reads_velocity else motion.model.group.zero()
        h, rate = motion.changed(lambda *x: plan.length(motion.model, *x), at, (1.0, at[2], a))
        gain = jnp.where(jnp.isfinite(rate), -jnp.sign(scale) * rate / h, 0.0)
        own, here = 1 / (jnp.abs(scale) * h), self.last + gain / 2
        # The rate does not show where the function jumps, or is made of flat pieces.
        goes_on = (here < _ASTRAY * own) & (own < _ASTRAY * here) & (self.last > 0)
        goes_on &= (gain != 0) | (self.gain != 0)
        density = jnp.clip(jnp.where(goes_on, here, own) + gain / 2, own / 2, 2 * own)
        return jnp.where((h > 0) & (h < jnp.inf), 1 / density, h), Density(density, gain)

    def after_a_short_step(self, before: "Density") -> "Density":
        return Density()


class Estimate(NamedTuple):
    """A step that resolves the fastest motion, which one round of the power method tracks.

    It shrinks at once, but grows only after a wait that doubles each time it has to shrink again.
    So on a motion that recurs it comes to rest, and the run is symplectic from then on.
    """

    mode: Array
    frequency: Scalar = 1.0
    length: Scalar = 0.0
    patience: Scalar = 0.0  # in steps; 0 until something has bounded it
    waited: Scalar = 0.0
    has_grown: Flag = False

    @classmethod
    def of(cls, size: int) -> "Estimate":
        return cls(_uneven(size))

    def wanted(
        self, rule: DiscreteLagrangian, motion: Motion, at: Point, scale: Scalar
    ) -> tuple[Scalar, "Estimate"]:
        mode, frequency = self._iterated(motion, at)
        fastest = jnp.maximum(frequency, _spin(motion, at))
        allowed = min(fair_angle(rule), _SURELY_STABLE) / fastest
        is_ramp, shrinks = self.patience == 0, self.length > allowed
        waited = jnp.where((allowed > 1.5 * self.length) & (fastest > 0), self.waited + 1, 0.0)
        grows = ~is_ramp & (waited >= self.patience)
        least = jnp.maximum(_FIRST, 1e-12 * jnp.abs(at[0]))
        length = jnp.where(is_ramp, jnp.maximum(_RAMP * self.length, least), self.length)
        length = jnp.where(grows, 2 * length, length)
        is_bound = shrinks | (length > allowed)
        length = jnp.where(is_bound, _MARGIN * allowed, length)
        patience = jnp.where(is_ramp & is_bound, _PATIENCE, self.patience)
        patience = jnp.where(shrinks & self.has_grown, 2 * patience, patience)
        waited, has_grown = jnp.where(grows, 0.0, waited), (self.has_grown | grows) & ~shrinks
        return jnp.abs(scale) * length, Estimate(
            mode, frequency, length, patience, waited, has_grown
        )

    def _iterated(self, motion: Motion, at: Point) -> tuple[Array, Scalar]:
        """ω²·u ≈ M⁻¹(K + ω·C)·u, for the stiffness K and for C, which damps or turns."""
        layout = _trees.Layout(at[2])
        u = layout.unflatten(self.mode)
        rate = _trees.scale(jnp.where(self.frequency > 0, self.frequency, 1.0), u)
        load = motion.changed(motion.loaded(at), at, (0.0, u, rate))[1]
        response = motion.over_mass(at, load)
        squared = jnp.abs(_trees.dot(load, response) / _trees.dot(motion.times_mass(at, u), u))
        flat, is_known = _trees.flatten(response), jnp.isfinite(squared) & (squared > 0)
        # A little of every direction stays in, since any may stiffen later.
        mode = flat / jnp.sqrt(flat @ flat) + 1e-3 * _uneven(layout.size)
        return jnp.where(is_known, mode, self.mode), jnp.where(is_known, squared**0.25, 0.0)

    def after_a_short_step(self, before: "Estimate") -> "Estimate":
        """One that an event cut short is no reason to grow."""
        is_known = before.length > 0
        return self._replace(
            length=jnp.where(is_known, jnp.minimum(self.length, before.length), self.length)
        )


def _uneven(size: int) -> np.ndarray:
    entries = np.cos(np.arange(size) ** 2 + 0.5)
    return entries / (np.linalg.norm(entries) or 1.0)


def _spin(motion: Motion, at: Point) -> Scalar:
    """Of the fastest body."""
    group = motion.model.group
    rates = motion.changed(lambda t, q, v: chart_of(group).rotations(q), at, (0.0, at[2], at[2]))[1]
    squares = _trees.flatten([(rate**2).sum(axis=(-2, -1)) / 2 for rate in rates])
    return jnp.sqrt(jnp.max(squares, initial=0.0))
