"""What to tell the user of a step's length or an event that has gone wrong."""

import numpy as np

from .._driver import faults
from .._driver.driver import Driver
from .._driver.retries import last_step_size
from .._dynamics.constraints import constraints_of
from .._stepping.config import LoopConfig, StepSource, Trigger
from .._stepping.state import LoopState, Status
from .._tracing import nonfinite

_SINGULARITY = "Look for a singularity, such as a collision, and stop short of it by an event."


def _culprit(config: LoopConfig, outcome: LoopState) -> Trigger:
    return config.triggers[int(outcome.adaptive_state.cause)]


def reason(config: LoopConfig, outcome: LoopState) -> str:
    """Why a run has stopped."""
    name = _culprit(config, outcome).name
    return f"{name} piled up" if outcome.status == Status.ZENO else name


def undefined_trigger(config: LoopConfig, outcome: LoopState) -> str:
    return f"{_culprit(config, outcome).title} gives NaN at its end. {nonfinite.VALUE_ADVICE}"


def failure(driver: Driver, outcome: LoopState) -> str:
    inputs, config, value = driver.inputs, driver.inputs.config, float(outcome.adaptive_state.cause)
    model = inputs.system.model
    if outcome.status == Status.BAD_JUMP:
        if value == len(config.triggers):  # it was a breakpoint
            name = constraints_of(model).most_violated(*outcome.solver.state[:2])
            leap = f"At t = {outcome.t:.10g}, the constraint {name!r} jumps. Make it continuous."
            return leap if name else faults.unmeasured(inputs, outcome)
        return (
            f"At t = {outcome.t:.10g}, the then of {_culprit(config, outcome).title} gives no proper "
            "state. Its q must be finite, with rotations that are exact, and on any constraints. "
            "Its v, the energy and each event's condition must be finite there."
        )
    source = (
        f"{type(model).__name__}.step_size"
        if config.step_source == StepSource.MODEL
        else "the step function"
    )
    opening = f"At t = {driver.carry.t:.10g},"
    if outcome.status == Status.BAD_STEP_SIZE and config.step_source in (
        StepSource.MODEL,
        StepSource.FUNCTION,
    ):
        return (
            f"{opening} {source} gives {value:.6g}, and a step must be a positive, finite number. "
            "Keep it within bounds, as with jnp.clip, or stop the run before by an event."
        )
    here = driver.kernel.first_sample(driver.look_ahead(0)[1])
    h, soon = 4 * last_step_size(inputs, outcome), 1e-4 * float(here.t - inputs.clock.start)
    if fault := faults.within_step(inputs, h, here) or faults.locked(model, soon, here):
        return f"The step from t = {here.t:.10g} failed: {fault}"
    if config.has_tolerance:
        return (
            f"{opening} the step has fallen to {outcome.adaptive_state.pending.length:.2g}, and still "
            f"fails or misses the tolerance. {_SINGULARITY} If a force jumps there, give the time "
            "as a breakpoint, or smooth it, as jnp.tanh(v / 1e-6) does jnp.sign(v)."
        )
    asker = 'step="auto"' if config.step_source == StepSource.ESTIMATED else source
    return f"{opening} {asker} asks for {value:.2g}, which the time cannot resolve. {_SINGULARITY}"


def leaps(config: LoopConfig, outcome: LoopState) -> list[str]:
    """The first of each trigger's."""
    if outcome.adaptive is None:
        return []
    return [
        f"{trigger.title[0].upper() + trigger.title[1:] if trigger.is_recorded else trigger.title} "
        f"jumped from {before:.6g} to {after:.6g} where "
        f"{'the run stopped' if trigger.stops else 'it fired'}, and did not pass through zero. "
        "If that is no event, make it continuous."
        for trigger, before, after in zip(
            config.triggers, *outcome.adaptive.discontinuities, strict=True
        )
        if not np.isnan(before)
    ]


def unarmed(config: LoopConfig, flat: list[int], outcome: LoopState) -> list[str]:
    """Of the triggers that were flat at first, in a run that has finished."""
    return [
        f"{config.triggers[i].title} was zero at first, and then left zero without a change of sign, "
        "so the run did not stop. Give a signed number, such as q[2], or True and False."
        for i in flat
        if config.triggers[i].stops
        and not config.limits[i]
        and outcome.adaptive_state.values.values[i] != 0
    ]
