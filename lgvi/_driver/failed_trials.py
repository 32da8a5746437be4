"""Completes a step that can be solved whole, but not in the part that an event or an output needs.

Recording an event, or saving at a time, must not end a run or change its motion. So the step is
taken again without those trials, and their rows come from an interpolant.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._backend import compile_partial
from .._dynamics.interpolation import interpolate
from .._dynamics.lagrangian import TangentPoint, legendre_transform
from .._mechanics import Model, State
from .._stepping.clock import time_slack
from .._stepping.events.root_finding import MUTED, RESOLUTION
from .._stepping.inputs import Segment
from .._stepping.sample import KIND, STEPS, TIME, RowKind
from .._stepping.state import LoopState, Status
from ..typing import Scalar
from .kernel import Chunk
from .retries import KernelCaller
from .times import Times

_MAX_HALVINGS = 8


def complete_step(
    caller: KernelCaller, carry: LoopState, segment: Segment, failed: LoopState
) -> Chunk | None:
    """Take a step again, if it has failed only in a trial. Return None if that does not help."""
    pending, config = failed.adaptive and failed.adaptive.pending, caller.inputs.config
    if not (pending and pending.end.solver.solved) or np.isnan(pending.values.values).any():
        return None
    recorded = config.mask(lambda trigger: not (trigger.stops or trigger.then))
    for muted, skips_outputs in ((recorded, False), (recorded & False, True), (recorded, True)):
        if chunk := _step_without(caller, carry, segment, muted, skips_outputs):
            return chunk
    # What is left is a root that ends the step anyway, so a tolerance may as well end it earlier.
    for halvings in range(1, 1 + _MAX_HALVINGS * (config.has_tolerance and segment.fraction == 1)):
        chunk = caller.run(carry, 1, segment._replace(fraction=0.5**halvings))
        if chunk[0].status < Status.UNSOLVED and chunk[0].t != carry.t:
            return chunk
    return None


def _step_without(
    caller: KernelCaller, carry: LoopState, segment: Segment, muted: np.ndarray, skips_outputs: bool
) -> Chunk | None:
    """Take one step with no trials for some events, or for the outputs, and interpolate those."""
    config, signs = caller.inputs.config, carry.adaptive_state.values.signs
    if not (muted.any() or skips_outputs):
        return None
    start = carry.with_signs(np.where(muted, MUTED, signs))
    start, times = _past_outputs(caller, start, segment) if skips_outputs else (start, [])
    end, rows = caller.run(start, 1, segment)
    if end.status >= Status.UNSOLVED:
        return None
    if caller.interpolated_from is None:
        caller.interpolated_from = float(carry.t)

    step, after = _Interpolant(caller, carry, end), end.adaptive_state
    blocks = [step.row(t, RowKind.OUTPUT) for t in times]
    for i in np.flatnonzero(muted & (signs * after.pending.values.values < 0)).tolist():
        if (trigger := config.triggers[i]).direction * signs[i] <= 0:
            blocks.append(row := step.row(step.root(i, float(signs[i])), RowKind.EVENT))
            row[0, caller.kernel.sample.size + config.recorded_names.index(trigger.name)] = 1
    rows = np.concatenate([*blocks, rows])
    order = np.lexsort((np.sign(caller.inputs.clock.step) * rows[:, TIME], rows[:, STEPS]))
    signs = np.where(after.values.values == 0, signs, np.sign(after.values.values))
    return end.with_signs(np.where(muted, signs, after.values.signs)), rows[order]


def _past_outputs(
    caller: KernelCaller, carry: LoopState, segment: Segment
) -> tuple[LoopState, list[float]]:
    """Return the carry as if the output times within its next step had been saved, and those."""
    end = float(replace(caller, outputs=Times()).run(carry, 1, segment)[0].adaptive_state.elapsed)
    direction, start = (
        math.copysign(1.0, caller.inputs.clock.step),
        float(caller.inputs.clock.start),
    )
    passed = int(carry.adaptive_state.outputs_passed)
    count = max(
        caller.outputs.count_before(direction * start, end - float(time_slack(start, end))), passed
    )
    times = direction * caller.outputs.part(passed, count - passed)
    return carry.with_adaptive(outputs_passed=float(count)), times.tolist()


class _Interpolant:
    """The motion within one step, up to any jump at its end, as the kernel measures it."""

    def __init__(self, caller: KernelCaller, start: LoopState, end: LoopState) -> None:
        self._caller, self._t, self._length = caller, float(start.t), float(end.t - start.t)
        self._ends = start.solver, end.adaptive_state.pending.end.solver
        # A call that takes no step fills in the conditions that are not known.
        values = start.adaptive_state.values
        blank = start.with_adaptive(values=values._replace(values=np.nan * values.values))
        self._blank = blank.with_monitor(next_check=np.inf)

    def row(self, t: float, kind: RowKind) -> np.ndarray:
        """Return the row at a time, as a block of one."""
        row = self._at((t - self._t) / self._length)[1][:1].copy()
        row[0, [STEPS, TIME, KIND]] = self._blank.steps, t, kind
        return row

    def root(self, i: int, sign: float) -> float:
        """Return the time just past a root of a condition that starts with this sign."""
        low, high = 0.0, 1.0
        while high - low > RESOLUTION:
            middle = (low + high) / 2
            has_crossed = sign * self._at(middle)[0].adaptive_state.values.values[i] <= 0
            low, high = (low, middle) if has_crossed else (middle, high)
        return self._t + high * self._length

    def _at(self, s: float) -> Chunk:
        start, end = self._ends
        return self._measure(self._state_at(s), (1 - s) * start.work + s * end.work)

    def _measure(self, state: State, work: Scalar) -> Chunk:
        return self._caller.run(self._blank.with_solver(state=state, work=work), 0)

    @cached_property
    def _state_at(self) -> Callable[[float], State]:
        caller = self._caller
        samples = (caller.kernel.first_sample(self._measure(x.state, 0.0)[1]) for x in self._ends)
        points = [(*x.state[:2], at.v) for x, at in zip(self._ends, samples, strict=True)]
        return compile_partial(_state_between, (caller.inputs.system.model, *points), 0.0)


def _state_between(model: Model, start: TangentPoint, end: TangentPoint, s: Scalar) -> State:
    t, q, v = interpolate(model.group, start, end, end[0] - start[0], s)[0]
    return State(t, q, legendre_transform(model, t, q, v))
