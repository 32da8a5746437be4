"""Gauges that the compiled loop reads as it goes. They raise a suspicion, which `inquiry` settles.

They are read at fixed steps, so nothing depends on which states are saved or where a run pauses.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._dynamics.lagrangian import scalar_lagrangian
from .._dynamics.validation import observables_of
from .._groups import chart_of
from .._mechanics import Model
from .._rules import DiscreteLagrangian
from .._solver.step import StepEnd
from .._solver.system import DiscreteSystem
from ..typing import Scalar, Velocity

PERIOD = 64  # steps between readings, once past those at 0, 1, 2, 4, ...
DRIFT = 0.1  # the largest error in the energy, as a share of the mean of p·v
_SLIP = 0.02  # the same, between two readings
_SURGE = 100  # how much the mean of p·v is trusted to grow between them
_SETTLED = 16  # steps, after which a motion from rest grows more slowly than that
_ROUND_OFF = 1e-11
_LARGEST_TALLIED, _STRIDE = 24, 15  # a model with more coordinates is tallied every 15th step
_LARGEST_FACTORISED = 12  # coordinates


class Gauges(NamedTuple):
    """The first three are energies, scaled so that they are suspect once above p·v."""

    jolt: Scalar  # how much the velocity changes in a step
    slip: Scalar  # how much energy and work have parted since the last reading
    drift: Scalar  # the same since the start, less the work that has passed through
    turn: Scalar  # |F − I|² for the rotation F that a body makes in a step
    frequency: Scalar  # h times the model's own observable `highest_frequency`
    inertia: Scalar  # 1 if the mass matrix may not be positive definite


class Tally(NamedTuple):
    """What each step adds to."""

    jolt: Scalar = 0.0  # the largest |Δp·Δv| since the last reading
    motion: Scalar = 0.0  # Σ|p·v|
    turnover: Scalar = 0.0  # Σ|work of a step|
    steps: Scalar = 0.0

    def after(self, before: StepEnd, now: StepEnd) -> "Tally":
        def summed(
            sums: tuple[Scalar, Scalar], one: Scalar, steps: Scalar
        ) -> tuple[Scalar, Scalar]:
            p, p_before = one * _trees.flatten(now.state.p), _trees.flatten(before.state.p)
            jolt = jnp.abs((p - p_before) @ (one * now.chord - before.chord))
            is_largest = (self.steps > 0) & (jolt > sums[0])
            return jnp.where(is_largest, jolt, sums[0]), sums[1] + steps * jnp.abs(p @ now.chord)

        sums = self.jolt, self.motion
        if now.chord.size <= _LARGEST_TALLIED:
            sums = summed(sums, 1.0, 1.0)
        else:
            stride = jnp.where(self.steps < _SETTLED, 1.0, _STRIDE)
            is_due = self.steps == stride * jnp.floor(self.steps / stride)
            sums = _trees.only_if(is_due, partial(summed, steps=stride), sums)
        jolt, motion = sums
        return Tally(jolt, motion, self.turnover + jnp.abs(now.work - before.work), self.steps + 1)


class Watch(NamedTuple):
    bars: Gauges  # the levels that have been looked into, and found harmless
    readings: Gauges = Gauges(*[0.0] * 6)
    alarm: Scalar = False
    due: Scalar = 0.0  # the step of the next reading
    quiet: Scalar = 0.0  # the step of the last one without an alarm
    scale: Scalar = 0.0  # the largest mean of |p·v| so far
    first: Scalar = 0.0  # energy less work, at the start
    last: Scalar = 0.0  # and at the last reading
    quiet_time: Scalar = 0.0

    @classmethod
    def of(cls, system: DiscreteSystem) -> "Watch":
        turn = 2 - 2 * math.cos(fair_angle(system.rule))
        return cls(Gauges(0.0, 0.0, 0.0, turn, frequency=1.0, inertia=0.0))

    @classmethod
    def lenient(cls) -> "Watch":
        """For a step that is known to be coarse. Only a blow-up is news."""
        return cls(Gauges(*[math.inf] * len(Gauges._fields))._replace(drift=0.0))

    @classmethod
    def of_the_mass(cls) -> "Watch":
        """For steps whose error is under control."""
        return cls(Gauges(*[math.inf] * len(Gauges._fields))._replace(inertia=0.0))

    def raised(self) -> list[str]:
        """The gauges that sound the alarm."""
        return [name for name, x, bar in zip(Gauges._fields, *self[1::-1], strict=True) if x > bar]


def fair_angle(rule: DiscreteLagrangian) -> float:
    """The phase, or the turn, of one step at which the rule is off by up to 1%."""
    return 0.25 if rule.order < 4 else min(0.2 * rule.order, 2.4)


def read(
    system: DiscreteSystem,
    watch: Watch,
    tally: Tally,
    steps: Scalar,
    h: Scalar,
    end: StepEnd,
    v: Velocity,
    energy: Scalar,
) -> Watch:
    model, group, (t, q, p) = system.model, system.model.group, end.state
    is_first, count = tally.steps == 0, jnp.maximum(tally.steps, 1)
    imbalance, pv = energy - end.work, _trees.dot(p, v)
    first, last = (jnp.where(is_first, imbalance, x) for x in (watch.first, watch.last))
    scale = jnp.maximum(watch.scale, tally.motion / count)

    # From rest the velocity doubles in the second step, and that is no jolt.
    angle = min(fair_angle(system.rule), 1.5) + 2.2 / count
    increment = _trees.Layout(v).unflatten(h * end.chord)
    along_geodesic = _trees.dot(p, chart_of(group).geodesic(increment)) / h
    lag = jnp.abs(pv - along_geodesic)
    # On a turn by θ the chart and the geodesic part by θ²/12, and elsewhere not at all.
    turning = 12 * jnp.abs(_trees.dot(p, increment) / h - along_geodesic)
    jolts = tally.jolt / (2 * angle**2), 2 * lag / angle, turning / fair_angle(system.rule) ** 2
    noise = _ROUND_OFF * (jnp.abs(energy) + jnp.abs(end.work))
    energies = jnp.array(
        [
            jnp.max(jnp.array(jolts)) - noise,
            (jnp.abs(imbalance - last) - noise) / _SLIP,
            (jnp.abs(imbalance - first) - tally.turnover - 100 * noise) / DRIFT,
        ]
    )
    # A blow-up since the last reading must not raise the level that it is held against.
    usual = jnp.maximum(scale, jnp.abs(pv))
    before = jnp.where(tally.steps > _SETTLED, jnp.minimum(usual, _SURGE * watch.scale), usual)
    is_large = ~is_first & (energies > jnp.array([usual, before, usual]))
    turns = [
        3 - jnp.trace(F, axis1=-2, axis2=-1)
        for F in chart_of(group).rotations(chart_of(group).retract(increment))
    ]
    frequency = (
        observables_of(model, t, q, v)["highest_frequency"] if system.behaviour.has_frequency else 0
    )
    jolt, slip, drift = jnp.where(is_large, energies, 0.0)
    readings = Gauges(
        jolt,
        slip,
        drift,
        turn=jnp.max(_trees.flatten(turns), initial=0.0),
        frequency=jnp.abs(h) * frequency,
        inertia=jnp.where(_may_lack_inertia(model, t, q, v, pv), 1.0, 0.0),
    )
    alarm = (jnp.array(readings) > jnp.array(watch.bars)).any()
    due = jnp.where(steps < PERIOD, jnp.maximum(2 * steps, 1), (steps // PERIOD + 1) * PERIOD)
    quiet, quiet_time = _trees.where(alarm, (watch.quiet, watch.quiet_time), (steps, t))
    return Watch(watch.bars, readings, alarm, due, quiet, scale, first, imbalance, quiet_time)


def _may_lack_inertia(model: Model, t: Scalar, q: object, v: Velocity, pv: Scalar) -> Scalar:
    layout = _trees.Layout(v)
    if not 0 < layout.size <= _LARGEST_FACTORISED:
        return pv < 0

    def momentum(u: jax.Array) -> jax.Array:
        return jax.grad(lambda u: scalar_lagrangian(model, t, q, layout.unflatten(u)))(u)

    # A fixed order of elimination is enough: a zero pivot gives NaN, which raises no alarm.
    def eliminate(mass: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        return mass - jnp.outer(mass[:, i], mass[i] / mass[i, i]), mass[i, i]

    mass = jax.jacfwd(momentum)(_trees.flatten(v))
    return (jax.lax.scan(eliminate, mass, jnp.arange(layout.size))[1] < 0).any()
