"""Where within a step an event lies, and whether its function passes through zero there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engines.loop import LoopState, Status
from .._engines.sample import TIME
from .retries import RetryingEngine

_LEAD = 1e-6  # a root within this share of a run's first step is the one that it starts on
_EPSILON = float(np.finfo(float).eps)
_BESIDE = 1e-9  # of a step

Gap = Callable[[float], float]  # of the share of the step


def _root_of(gap: Gap, first: float, last: float, *, zero_counts: bool) -> float:
    """The gap may jump, and may rest at zero, which is a crossing only if `zero_counts`."""
    from scipy.optimize import brentq

    start = gap(first)
    side = math.copysign(1.0, start) if zero_counts else 1.0
    zero = 1e-300 * (-side if zero_counts else side)
    leaves_at_once = not (start or zero_counts) and gap(first + _LEAD * (last - first)) < 0
    if leaves_at_once or (start or zero) * side < 0 or (gap(last) or zero) * side > 0:
        return first
    return brentq(lambda x: gap(x) or zero, first, last, xtol=_EPSILON, maxiter=300, disp=False)


class Jump(NamedTuple):
    before: float
    after: float
    is_wrap: bool  # it was leaving zero and now nears it, as at an angle's seam or at a pole


def _jump_at(gap: Gap, root: float, last: float) -> Jump | None:
    """None at a true root, and for a flag that is constant on each side, and so means to jump."""
    before, after = gap(max(root - _BESIDE, 0.0)), gap(min(root + _BESIDE, last))
    start, end = gap(0.0), gap(last)
    if abs(after - before) <= abs(end - start) / 2 or (start == before and after == end):
        return None
    return Jump(before, after, abs(start) <= abs(before) and abs(end) <= abs(after))


def off_the_root(engine: RetryingEngine, carry: LoopState) -> LoopState:
    """A start within round-off of a root of `until` is on it, and takes the side it leaves to."""
    if engine.inputs.until is None or carry.steps or carry.status != Status.RUNNING:
        return carry
    led = engine.once(carry, 1, _LEAD)[0]
    is_sound = led.status in (Status.RUNNING, Status.CROSSED)
    return carry._replace(gaps=np.append(led.gaps[0], carry.gaps[1:])) if is_sound else carry


def located(
    engine: RetryingEngine, carry: LoopState, beyond: LoopState, rows: np.ndarray, share: float
) -> tuple[LoopState, np.ndarray, Jump | None]:
    """Shorten the step to end at the first event. The outcome's gaps show which that was.

    It ends just past `until`, so that a new run can leave, but just short of a limit.
    """
    inputs, parts, jump = engine.inputs, {}, None
    for event in np.flatnonzero(inputs.crossed(carry.gaps, beyond.gaps)).tolist():

        def gap(part: float, event: int = event) -> float:
            outcome = engine.one_step(carry, part)[0] if part > _EPSILON else carry
            return float(np.nan_to_num(outcome.gaps[event]))

        is_until = event == 0 and inputs.until is not None
        first = min(_LEAD, share / 2) if is_until and not carry.steps else 0.0
        parts[event] = _root_of(gap, first, share, zero_counts=is_until)
        if is_until and (jump := _jump_at(gap, parts[0], share)) and jump.is_wrap:
            del parts[0]
    if not parts:
        return beyond._replace(status=float(Status.RUNNING)), rows, None
    part, event = min((part, event) for event, part in parts.items())
    is_until = event == 0 and inputs.until is not None
    jump, is_event = jump if is_until else None, np.arange(len(beyond.gaps)) == event
    stopped = beyond._replace(gaps=np.where(is_event, beyond.gaps, carry.gaps))
    for nudge in (0.0, *(_EPSILON * 2.0 ** np.arange(54))):
        trial = min(max(part + nudge, 2 * _EPSILON), share) if is_until else part - nudge
        if trial <= _EPSILON:
            break
        outcome, rows = engine.one_step(carry, trial)
        if outcome.status in (Status.UNSOLVED, Status.UNMEASURED):
            return outcome, rows[:0], jump
        if inputs.crossed(carry.gaps, outcome.gaps)[event] == is_until:
            if rows[0, TIME] == (t := carry.solver.end.state.t):
                rows[0, TIME] = np.nextafter(t, inputs.clock.step * math.inf)
            return stopped, rows, jump
    return stopped, rows[:0], jump
