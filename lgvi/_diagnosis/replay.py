"""Goes over a stretch of a run with shorter steps, to measure its error and find a cure.

Distances are in the norm of the kinetic energy, so that a small vibration counts for little, and
units drop out. A rotation can also be measured on its own, since a radian is much in any body.
"""

import math
import time
from typing import NamedTuple

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._driver.driver import Driver
from .._driver.times import Times
from .._groups import chart_of
from .._mechanics import Model
from .._stepping.inputs import Clock, Segment
from .._stepping.sample import STEPS, Sample, ends_a_step, is_saved
from .._stepping.sampling import initial_carry
from .._stepping.state import LoopState, Status
from ..typing import Array, Element, Scalar

BEHIND, AHEAD = 72, 40  # steps around a reading. They span the period of the monitor.
_ROWS = BEHIND + AHEAD + 1
_ENERGY = 0.3  # how much a relative error of the energy counts, beside one of the position
_ROUND_OFF = 1e-10
_STEADY = 0.9  # the least rate of a steady spin, over its greatest
_GLANCE = 24  # steps, in which most spins show that they are not
_FAIR = 3e-3
_SEARCH_SECONDS = 4.0
_MOST_HALVINGS = 20


class Error(NamedTuple):
    size: float  # relative to the motion
    onset: int  # the index of the last sample before it
    is_whole: bool  # whether both runs reached the end of the stretch


class Stretch:
    """The motion from one state on."""

    def __init__(
        self, driver: Driver, origin: LoopState, begin: int, segment: Segment, h: float
    ) -> None:
        """`origin` is at or before the step `begin`. `h` is the length of a step there."""
        self._driver, self._model = driver, driver.inputs.system.model
        clock = driver.inputs.clock
        replay = driver.branch(origin, clock._replace(save_every=2.0**53))
        while replay.steps < begin and replay.advance(Segment(begin))[0].status == Status.RUNNING:
            pass
        self._start, self.step, self._segment, self._h = (
            _afresh(replay),
            float(clock.step),
            segment,
            h,
        )
        self._runs: dict[tuple[float, int, int], tuple[Sample, bool]] = {}

    def samples(self, count: int, halvings: int = 0, step: float = 0.0) -> Sample:
        """At most 113 of the states along `count` steps, each split in 2**halvings."""
        return self._run(step or self.step, count, halvings, math.inf)[0]

    def _run(self, step: float, count: int, halvings: int, deadline: float) -> tuple[Sample, bool]:
        if (key := (step, count, halvings)) in self._runs:
            return self._runs[key]
        # With an odd stride, a motion that flips at each step does not look steady.
        stride = (math.ceil(count / (_ROWS - 1)) | 1) << halvings
        clock = Clock(float(self._start.t), step / 2**halvings, save_every=float(stride))
        last, wanted, outputs = count << halvings, math.inf, None
        if halvings and not self._driver.inputs.config.is_uniform:  # its steps end elsewhere
            times = self._run(step, count, 0, deadline)[0].t
            outputs, wanted = Times(math.copysign(1.0, step) * times), len(times)
            clock, last = clock._replace(save_every=0.0), 4 * last
        driver = self._driver.branch(self._start, clock, outputs)
        outcome, blocks, found = driver.carry, [driver.first_row], 1
        chunk = max(16, int(0.1 * driver.kernel.steps_per_second))
        chunk = chunk if outputs is None else min(chunk, last // 16 + 2)
        while outcome.is_short_of(last) and found < wanted and not driver.is_at_end:
            if time.monotonic() > deadline:
                raise TimeoutError
            outcome, more = driver.advance(
                self._segment._replace(stop=min(last, driver.steps + chunk))
            )
            blocks.append(more[is_saved(more) & (more[:, STEPS] <= driver.steps)])
            found += len(blocks[-1])
        is_whole = bool(outcome.status < Status.NO_VELOCITY) or found >= wanted
        self._runs[key] = driver.kernel.sample.unflatten(np.concatenate(blocks)), is_whole
        return self._runs[key]

    def error(
        self,
        count: int,
        scale: Scalar,
        step: float = 0.0,
        deadline: float = math.inf,
        turns: bool = True,
    ) -> Error:
        """Of `count` steps, against twice as many of half the length.

        `scale` is the usual p·v. With `turns`, each rotation is also measured on its own.
        """
        runs = [self._run(step or self.step, count, halvings, deadline) for halvings in (0, 1)]
        common = slice(min(len(samples.t) for samples, _ in runs))
        coarse, fine = (samples.rows(common) for samples, _ in runs)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(self._errors(coarse, fine, scale, turns))
        errors /= 1 - 0.5**self._driver.inputs.system.rule.order  # the finer run has some too
        onset = max(int(np.argmax(errors > errors.max() / 30)) - 1, 0)
        return Error(float(errors.max()), onset, all(is_whole for _, is_whole in runs))

    def _errors(self, coarse: Sample, fine: Sample, scale: Scalar, turns: bool) -> np.ndarray:
        apart, moves, magnitude = self._distances(coarse.q, fine.q)
        weights = _weights(fine)

        def size(vectors: np.ndarray) -> np.ndarray:
            return np.linalg.norm(vectors * weights, axis=-1)

        extent = size(np.cumsum(moves, axis=0)).max() + _ROUND_OFF * size(magnitude)
        if self._driver.inputs.config.has_jumps:  # each row may be at an impact, in one place
            extent = max(
                extent, (size(_flat(fine.v))[:-1] * abs(np.diff(fine.t))).max(initial=0) / 4
            )
        errors = size(apart) / np.maximum(np.cumsum(size(moves)), extent)

        rotations = chart_of(self._model.group).rotations
        bodies = zip(rotations(coarse.q), rotations(fine.q), strict=True) if turns else ()
        for ours, finer in bodies:
            path = np.cumsum(_angle(np.diff(finer, axis=0, prepend=finer[:1])), axis=0)
            shares = _angle(ours - finer) / np.maximum(path, np.maximum(path[-1] / 4, 1.0))
            errors = np.maximum(errors, shares.reshape(len(errors), -1).max(axis=1))

        if not self.is_round_off(fine):
            # What passes, as at the closest approach of an orbit, is no error of the run.
            gaps, usual = abs(coarse.energy - fine.energy), usual_motion(fine)
            if not self._driver.inputs.config.is_uniform:  # a row may fall on either side of a jump
                gaps = abs(coarse.energy - coarse.work - (fine.energy - fine.work))
                usual = max(usual, _mean_motion(fine))
            lasting = np.median(gaps[-(len(errors) + 3) // 4 :])
            floor = _ROUND_OFF * abs(fine.energy).max()
            share = _ENERGY * lasting / max(float(scale), usual, floor)
            reached = np.maximum.accumulate(gaps >= lasting / 2)
            errors = np.maximum(errors, share * reached)
        return errors

    def is_round_off(self, samples: Sample) -> bool:
        """Whether the whole motion is, as at an equilibrium."""
        magnitude, weights = self._distances(samples.q, samples.q)[2], _weights(samples)
        speed = np.linalg.norm(_flat(samples.v) * weights, axis=1).max()
        return bool(abs(self._h) * speed <= 10 * _ROUND_OFF * np.linalg.norm(magnitude * weights))

    def _distances(self, a: Element, b: Element) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = len(jax.tree.leaves(a)[0])
        rows = np.minimum(np.arange(_ROWS), count - 1)  # one shape, so one compilation
        padded = (jax.tree.map(lambda x: x[rows], q) for q in (a, b))
        apart, moves, magnitude = jax.device_get(_distances(self._model, *padded))
        return apart[:count], moves[:count], magnitude

    def step_that_works(
        self, span: float, scale: Scalar, step: float, goal: float, untried: float | None = None
    ) -> float | None:
        """This step or a shorter one, whose error over the time `span` is below the goal.

        If the model is too large to try any in time, it gives the `untried` one.
        """
        deadline, fair, earlier = time.monotonic() + _SEARCH_SECONDS, None, math.inf
        for _ in range(_MOST_HALVINGS):
            try:
                error = self.error(math.ceil(span / abs(step)), scale, step, deadline)
            except TimeoutError:
                return fair or untried
            size = error.size if error.is_whole else math.inf
            if size <= goal:
                return abs(step)
            if size < 10 * _FAIR and 1.8 * size < earlier < math.inf:  # it converges
                order = min(math.log2(earlier / size), self._driver.inputs.system.rule.order)
                return abs(step) * (goal / size) ** (1 / order)
            fair = fair or (abs(step) if size < _FAIR else None)
            step, earlier = step / 2, size
        return fair


def _afresh(driver: Driver) -> LoopState:
    """Its carry as that of a first step, with no memory of the solver's."""
    old, carry = driver.carry, initial_carry(driver.inputs, driver.carry.solver.state)
    carry = carry._replace(point=carry.point._replace(v=old.point.v), adaptive=old.adaptive)
    return carry.with_adaptive(off_grid_steps=0.0, is_off_grid=False)


def spins_steadily(driver: Driver, angle: float, count: int) -> bool:
    """Whether some body turns evenly, by more than the angle in a step, for so many steps ahead."""
    group = driver.inputs.system.model.group
    ahead = driver.branch(driver.carry, driver.inputs.clock._replace(save_every=1.0))
    rows, last = ahead.first_row, ahead.steps + count
    while chart_of(group).rotations(driver.carry.solver.state.q):
        outcome, more = ahead.advance(Segment(min(last, ahead.steps + len(rows) + _GLANCE)))
        rows = np.concatenate([rows, more[ends_a_step(more)]])
        if len(rows) < 2:
            break
        rotations = chart_of(group).rotations(driver.kernel.sample.unflatten(rows).q)
        turns = np.hstack([_angle(np.diff(R, axis=0)).reshape(len(R) - 1, -1) for R in rotations])
        if not (turns.min(axis=0) > np.maximum(angle, _STEADY * turns.max(axis=0))).any():
            break
        if outcome.status != Status.RUNNING or ahead.steps >= last:
            return True
    return False


@compiled
def _distances(model: Model, a: Element, b: Element) -> tuple[jax.Array, jax.Array, jax.Array]:
    """From each of a to the same of b; to each of b from the one before; and b's magnitude."""
    group = model.group

    @jax.vmap
    def between(g: Element, h: Element) -> jax.Array:
        return _trees.flatten(group.log(group.compose(group.inverse(g), h)))

    before = jax.tree.map(lambda x: jax.numpy.concatenate([x[:1], x[:-1]]), b)
    both = between(
        *(jax.tree.map(lambda *x: jax.numpy.concatenate(x), *y) for y in [(a, before), (b, b)])
    )
    last = jax.tree.map(lambda x: x[-1], b)
    return both[:_ROWS], both[_ROWS:], _trees.flatten(chart_of(group).magnitude(last))


def _flat(vectors: Element) -> np.ndarray:
    return np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(vectors)])


def usual_motion(samples: Sample) -> float:
    return float(np.median(abs((_flat(samples.p) * _flat(samples.v)).sum(axis=1))))


def _mean_motion(samples: Sample) -> float:
    """Over time, where the rows are uneven."""
    motion = abs((_flat(samples.p) * _flat(samples.v)).sum(axis=1))
    return float(abs(np.trapezoid(motion, samples.t)) / (np.ptp(samples.t) or 1.0))


def _weights(samples: Sample) -> np.ndarray:
    """The square root of each coordinate's inertia, roughly, at no cost of compiling."""
    p, v = (np.median(abs(_flat(x)), axis=0) for x in (samples.p, samples.v))
    most_p, most_v = (abs(_flat(x)).max(axis=0) for x in (samples.p, samples.v))
    p, v = np.where(v > 0, p, most_p), np.where(v > 0, v, most_v)
    return np.sqrt(np.divide(p, v, out=np.zeros_like(p), where=v > 0))


def _angle(difference: Array) -> np.ndarray:
    """Between two rotations, from the difference of their matrices."""
    return 2 * np.arcsin(np.minimum(np.sqrt((difference**2).sum(axis=(-2, -1)) / 8), 1.0))
