"""Settles whether a run has gone wrong, and says from when, why, and what cures it."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import _trees
from .._driver import faults
from .._driver.driver import Driver
from .._driver.schedule import Schedule
from .._dynamics.constraints import constraints_of
from .._mechanics import Held, MechanicalModel
from .._solver.forces import force_terms
from .._stepping.config import StepSource
from .._stepping.inputs import Segment
from .._stepping.monitors import MAX_DRIFT, Indicators, resolved_angle
from .._stepping.sample import Sample
from .._stepping.state import LoopState, Status
from .._tracing import nonfinite
from . import adaptive
from .replay import AHEAD, BEHIND, Stretch, spins_steadily, usual_motion
from .stability import Stiffness, stability_limit, stiffness

_TOLERANCE = 0.01  # the error of a stretch, relative to its motion, that is too much
_GOAL = 1e-4  # the same, for a step that is offered: a run has many such stretches
_STABLE_GOAL = 3e-3  # where it is offered for its stability
_FAR_AHEAD = 400  # steps, over which a motion from rest has grown
_LEAD_UP = 8  # steps, in which an instability grows large enough to show
_STIFF = 4.0  # step × rate of damping, past which a velocity changes sign at each step
_GROSS_TURN = 2.4  # rad in a step
_TINY_SHARE = 2.0**-30
_LARGEST_EXPANDED = 500  # coordinates, for a mere hint


Explanation = Callable[[], str]  # it looks for a cure, so it waits until it is wanted


class Verdict(NamedTuple):
    thresholds: Indicators
    warnings: list[str]
    failure: str = ""


class Diagnosis:
    """About the step at which a driver stands."""

    def __init__(self, driver: Driver, origin: LoopState, schedule: Schedule, h: float) -> None:
        """`origin` is the run's carry from at least `BEHIND` steps before, or else its first.

        `h` is the length of a step there. Steps that are tried and offered are the clock's.
        """
        self._driver, self._origin = driver, origin
        self._first: Sample = driver.kernel.first_sample(driver.first_row)
        self._system, self._h, self._step = driver.inputs.system, h, float(driver.inputs.clock.step)
        self._segment = (
            schedule.segment(driver.carry, 0, False) if schedule.stepping.is_adaptive else Segment()
        )
        last_step = driver.steps + max(min(schedule.whole_steps_left(driver.carry), _FAR_AHEAD), 0)
        self._monitor = driver.carry.monitor
        self._begin = max(driver.steps - BEHIND, int(origin.steps))
        self._near, self._far = (
            int(min(driver.steps + ahead, last_step)) - self._begin for ahead in (AHEAD, _FAR_AHEAD)
        )

    @cached_property
    def _stretch(self) -> Stretch:
        return Stretch(self._driver, self._origin, self._begin, self._segment, self._h)

    @cached_property
    def _here(self) -> Sample:
        return self._driver.current_sample()

    def verdict(self) -> Verdict:
        """On the monitor's alarm. Each gauge that raised it gets a higher bar."""
        indicators, thresholds, raised = (
            self._monitor.indicators,
            self._monitor.thresholds,
            self._monitor.exceeded(),
        )
        warnings = []
        if "frequency" in raised:
            found = Stiffness(
                float(indicators.frequency) / abs(self._h), stability_limit(self._system.rule)
            )
            thresholds = thresholds._replace(
                frequency=math.inf if found.is_unstable(self._h) else found.limit
            )
            if found.is_unstable(self._h):
                opening = f"The results from t = {self._here.t:.10g} may be false."
                warnings.append(
                    f"{opening} {found.cause} {self._cure(self._as_step(found.stable_step))}"
                )
        if "negative_mass" in raised:
            thresholds = thresholds._replace(negative_mass=math.inf)
            warnings.append(self._negative_mass())
        if suspects := [name for name in raised if name not in ("frequency", "negative_mass")]:
            is_known = math.isinf(
                thresholds.velocity_jump
            )  # to be wrong, so only a blow-up is still news
            is_idle = is_known or (suspects == ["rotation"] and not self._is_spinning)
            wrong = None if is_idle else self._too_stiff() or self._too_coarse(suspects)
            if (wrong or is_known) and (failure := self.instability()):
                return Verdict(thresholds, [], failure)
            if wrong or is_known:
                drift = 100 * max(indicators.energy_drift, self._monitor.motion_scale)
                thresholds = thresholds._replace(
                    velocity_jump=math.inf,
                    energy_jump=math.inf,
                    rotation=math.inf,
                    energy_drift=drift,
                )
            else:
                thresholds = thresholds._replace(
                    **{x: 1.5 * getattr(indicators, x) for x in suspects}
                )
            warnings.append(wrong() if wrong else "")
        return Verdict(thresholds, list(filter(None, warnings)))

    def _negative_mass(self) -> str:
        model = self._system.model
        along = faults.negative_inertia(model, self._here)
        if not along:
            return ""
        was_negative = faults.negative_inertia(model, self._first)
        if was_negative and not isinstance(model, MechanicalModel):
            return ""  # a Lagrangian may be indefinite by design
        samples = self._stretch.samples(self._driver.steps - self._begin)
        sound, flawed = -1, len(samples.t) - 1
        while flawed - sound > 1:
            middle = (sound + flawed) // 2
            is_negative = faults.negative_inertia(model, samples.rows(middle))
            sound, flawed = (sound, middle) if is_negative else (middle, flawed)
        return (
            f"The results from t = {samples.t[flawed]:.10g} are false: {type(model).__name__} has "
            f"a negative mass in {along}, since ∂²L/∂v² is not positive definite. Correct the "
            "kinetic energy, or end the run in time by a limit of the model."
        )

    @cached_property
    def _scale(self) -> float:
        """The usual p·v, or infinity if all the motion is round-off."""
        samples = self._stretch.samples(self._far)
        is_still = self._stretch.is_round_off(samples)
        return (
            math.inf if is_still else max(float(self._monitor.motion_scale), usual_motion(samples))
        )

    def _too_stiff(self) -> Explanation | None:
        """A half step is no test of this, since it may be too long as well."""
        carry, h = self._driver.carry, self._h
        if not force_terms(self._system.model, self._system.forces):
            return None
        end = carry.solver
        idle = carry.with_solver(work=0.0).with_monitor(next_check=math.inf)
        outcomes = [self._driver.try_fraction(share, idle) for share in (_TINY_SHARE, 1.0)]
        if any(outcome.status != Status.RUNNING for outcome in outcomes):
            return None
        at_once, over_a_step = (outcome.solver.work for outcome in outcomes)
        lag = (
            _trees.flatten_concrete(self._here.v)
            - (end.mean_velocity + outcomes[1].solver.mean_velocity) / 2
        )
        swing = _trees.flatten_concrete(end.state.p) - _trees.flatten_concrete(
            outcomes[1].solver.state.p
        )
        flipping = lag @ swing / 2  # twice the kinetic energy of what changes sign
        missed = over_a_step - at_once / _TINY_SHARE
        if not (missed > _STIFF * flipping > 0 and flipping > MAX_DRIFT * self._scale):
            return None
        rate = missed / flipping / abs(h)
        return lambda: (
            f"The results from t = {self._quiet_time:.10g} are false: a force is too stiff for the "
            f"step. It damps at a rate of {rate:.2g} per second, and the velocity changes sign at "
            f"each step instead of dying away. {self._cure(self._as_step(0.2 / rate))}"
        )

    @property
    def _quiet_time(self) -> float:
        is_later = self._monitor.last_good_step > self._origin.steps
        return float(self._monitor.last_good_time if is_later else self._origin.t)

    def _as_step(self, length: float) -> float:
        """The clock's step that gives this length here."""
        return length * (self._step / self._h)

    def _too_coarse(self, suspects: list[str]) -> Explanation | None:
        # With a held force the step is a part of the problem, so a half step differs by right.
        is_digital = any(isinstance(force, Held) for force in self._system.forces)
        if not (is_digital and suspects == ["velocity_jump"]):
            error = partial(
                self._stretch.error, scale=self._monitor.motion_scale, turns=self._is_spinning
            )
            near = error(self._near)
            if near.size > _TOLERANCE and error(self._far).size > _TOLERANCE:
                return lambda: self._unresolved(near.size, near.onset)
        if "energy_drift" in suspects and self._monitor.indicators.energy_drift > self._scale:
            return self._drifted
        return None

    @cached_property
    def _is_spinning(self) -> bool:
        """Whether a body's turn counts, though it be little of the whole motion.

        One that is merely jostled counts by its energy, as any other vibration does.
        """
        fair = resolved_angle(self._system.rule)
        if self._monitor.indicators.rotation > 2 - 2 * math.cos(min(3 * fair, _GROSS_TURN)):
            return True
        return spins_steadily(self._driver, 1.2 * fair, _FAR_AHEAD)

    def _unresolved(self, error: float, onset: int) -> str:
        samples = self._stretch.samples(self._near)
        causes = self._spin(self._here) + self._singularity(samples)
        return (
            f"The results from t = {samples.t[onset]:.10g} are inaccurate: the step is too coarse "
            f"for the motion, which changes by {error:.0%} if it is halved.{causes} "
            f"{self._cure(self._search(self._near))}"
        )

    def _spin(self, at: Sample) -> str:
        angle = abs(self._h) * faults.fastest_spin(self._system.model, at)
        is_fair = angle <= resolved_angle(self._system.rule)
        return "" if is_fair else f" A body turns by {angle:.2g} rad in a step."

    def _why(self, found: Stiffness) -> str:
        """A fast spin is a high frequency too, but a blow-up sets a body spinning as well."""
        if not found.is_unstable(self._h):
            return self._spin(self._here)
        return self._spin(self._begun) or f" {found.cause}"

    @property
    def _begun(self) -> Sample:
        return self._stretch.samples(max(self._near, 1)).rows(0)

    @cached_property
    def _onset(self) -> Sample:
        """A sample from just before the stretch goes wrong."""
        count = max(self._near, 1)
        onset = self._stretch.error(count, self._monitor.motion_scale).onset
        return self._stretch.samples(count).rows(max(onset - _LEAD_UP, 0))

    def _drifted(self) -> str:
        error, order = (
            abs(float(self._monitor.last_balance - self._monitor.first_balance)),
            self._system.rule.order,
        )
        share = error / self._scale
        step = self._search(self._near)
        step = step and min(step, abs(self._step) * (_STABLE_GOAL / share) ** (1 / order))
        return (
            f"The results from t = {self._quiet_time:.10g} are inaccurate: the energy error has "
            f"grown to {error:.3g}, which is {2 * share:.0%} of the usual kinetic energy. "
            f"{self._cure(step)}"
        )

    def _singularity(self, samples: Sample) -> str:
        """It is looked for where a velocity is at its greatest beside its usual size."""
        model = self._system.model
        if model.group.dim > _LARGEST_EXPANDED:
            return ""
        speeds = abs(
            np.array([_trees.flatten_concrete(samples.rows(i).v) for i in range(len(samples.t))])
        )
        peak = int(np.argmax((speeds / (speeds.mean(axis=0) + 1e-300)).max(axis=1)))
        return faults.nearly_singular(model, self._first, samples.rows(peak), self._here)

    def _search(self, count: int, found: Stiffness | None = None) -> float | None:
        step, span, goal, stable = self._step / 2, count * abs(self._step), _GOAL, None
        if found and found.is_unstable(self._h) and not self._spin(self._begun):
            step = math.copysign(self._as_step(found.stable_step), self._h)
            ends = self._first, self._stretch.samples(count).rows(0)
            if all(stiffness(self._system, self._h, at).is_unstable(self._h) for at in ends):
                # The stiffness is lasting, unless it has gone a little later.
                later = self._stretch.samples(2 * BEHIND, step=step).rows(-1)
                if stiffness(self._system, self._h, later).is_unstable(self._h):
                    span, goal, stable = min(span, 1000 * abs(step)), _STABLE_GOAL, abs(step)
        return self._stretch.step_that_works(span, self._monitor.motion_scale, step, goal, stable)

    def _cure(self, step: float | None) -> str:
        stepping = self._driver.inputs.config.step_source
        if stepping == StepSource.ESTIMATED:
            return 'step="auto" cannot foresee this. Give a tolerance, or a step of your own.'
        if step is None:
            return (
                f"No smaller step than {abs(self._h):.6g} was found to cure it. Look for a "
                "singularity, such as a collision or a mass that vanishes, and stop short of it."
            )
        unit = 10 ** (math.floor(math.log10(step)) - 1)
        offer = f"{math.floor(step / unit) * unit:.2g}"
        if stepping == StepSource.FIXED:
            return f"Take a smaller step than {abs(self._h):.6g}: a step of {offer} should work."
        if stepping == StepSource.MODEL:
            return (
                f"The model's step_size is too long here: {offer} times it should work. Give a "
                f"tolerance, or a fixed step of about {step * abs(self._h):.1g}."
            )
        return f"Take smaller steps: {offer} times the step function should work."

    def _stiffness(self) -> Stiffness:
        """The start leads, since a state that has begun to blow up is far stiffer."""
        if self._driver.inputs.config.is_adaptive:  # the step was another then
            return stiffness(self._system, self._h, self._here)
        found = stiffness(self._system, self._h, self._first, self._begun, self._here)
        return (
            found if found.is_unstable(self._h) else stiffness(self._system, self._h, self._onset)
        )

    def instability(self) -> str:
        found = self._stiffness()
        if not found.is_unstable(self._h):
            return ""
        cure = self._cure(self._search(self._driver.steps - self._begin + AHEAD, found))
        opening = f"The run is unstable after t = {self._quiet_time:.10g}."
        return f"{opening}{self._why(found)} {cure}{self._hints()}"

    def unsolved(self, share: float, failed: LoopState) -> str:
        """Why the next step failed."""
        inputs, h, end = self._driver.inputs, share * self._h, failed.solver
        opening = f"The step from t = {self._here.t:.10g} failed"
        if end.solved:
            return f"{opening}: {adaptive.undefined_trigger(inputs.config, failed)}"
        if fault := faults.within_step(inputs, h, self._here):
            return f"{opening}: {fault}"
        found, count = self._stiffness(), self._driver.steps - self._begin + AHEAD
        is_unstable = found.is_unstable(h)
        jump, is_on_it = (
            ("", False) if is_unstable else faults.jump(inputs, h, self._here, end.mean_velocity)
        )
        step = None if is_on_it else self._search(count, found)
        if jump and step is None:
            return f"{opening}: {jump}"
        if end.residual > 1e-12:
            residual = f"left a relative residual of {end.residual:.2g}"
            what = f"Newton's method found no solution, and {residual}."
        else:
            what = "it gives values that are not finite." + f" {nonfinite.VALUE_ADVICE}" * (
                step is None
            )
        why = self._why(found) + self._singularity(self._stretch.samples(max(self._near, 1)))
        return f"{opening}: {what}{why} {self._cure(step)}{self._hints()}"

    def _hints(self) -> str:
        """Causes of a failure that a smaller step may not cure."""
        # A model may stiffen without bound towards a limit, and so fail just short of it.
        inputs, system = self._driver.inputs, self._system
        samples = self._first, self._onset, self._here
        was, then, now = (faults.limits_at(inputs, at.t, at.q, at.v) for at in samples)
        near = [name for name in now if then[name] < was[name] / 2]
        near += [name for name in now if now[name] < was[name] / 2]
        found = f" The run was nearing the model's limit {near[0]!r}." if near else ""
        if (
            constraints_of(system.model).may_lose_rank
            and self._near <= self._driver.steps - self._begin + 1
        ):
            found += " If the constraints lose rank just where the run ends, change its duration."
        if self._h < 0 and force_terms(system.model, system.forces):
            found += " Backwards in time, any damping makes errors grow, which no step cures."
        return found
