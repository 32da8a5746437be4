"""Calls the kernel for one run, and tries a step that fails in other ways."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _trees
from .._compiler import LoopCall
from .._dynamics.constraints import constraints_of
from .._newton import STALE_JACOBIAN
from .._stepping.breakpoints import BreakpointTable
from .._stepping.inputs import OUTPUT_WINDOW, LoopInputs, Segment
from .._stepping.sample import KIND, RowKind, Sample
from .._stepping.state import Action, LoopState, Status
from ..typing import Scalar
from . import faults
from .kernel import Chunk, Kernel, get_kernel
from .times import Times, breakpoint_window

_MAX_PIVOTED = 3000  # unknowns; pivots chosen by their values may need dense matrices
_SMALL = 30  # unknowns that XLA compiles in a few seconds
_STRETCHES = 1.4, 1.23, 1.67, 3.3, 9.7
_TINY_FRACTION = 2.0**-20
_UNLIMITED = Segment()


@dataclass(eq=False)
class KernelCaller:
    """A kernel with the constants of one run. It keeps no carry."""

    kernel: Kernel
    inputs: LoopInputs
    outputs: Times
    breakpoints: BreakpointTable | None
    needs_pivoting: bool | None = None  # whether the jax engine solves what this cannot, if known

    def __post_init__(self) -> None:
        self._fixed = _trees.flatten_concrete((self.inputs.system, self.inputs.clock))

    def arguments(self, carry: LoopState, segment: Segment) -> LoopCall:
        """Flatten the inputs and the carry, with the windows of times that lie ahead."""
        parameters = self.inputs.parameters
        if parameters and (adaptive := carry.adaptive):
            outputs = self.outputs.window(adaptive.outputs_passed, OUTPUT_WINDOW)
            breakpoints = breakpoint_window(self.breakpoints, adaptive.breakpoints_passed)
            parameters = parameters._replace(outputs=outputs, breakpoints=breakpoints)
        constants = _trees.flatten_concrete((self._fixed, np.array(segment, float), parameters))
        return LoopCall(constants, _trees.flatten_concrete(carry[:-1]), carry.jacobian)

    def run(self, carry: LoopState, count: int, segment: Segment = _UNLIMITED) -> Chunk:
        """Take up to `count` steps, with no retry. With none, the one row is the carry's own."""
        chunk = self._call(carry, carry.steps + count, segment)
        if chunk[0].status == Status.OVERSHOT:
            chunk = self._call(carry, chunk[0].steps - 1, segment)
        return self.finish_step(chunk, segment)

    def finish_step(self, chunk: Chunk, segment: Segment) -> Chunk:
        """Go on to the end of a step, if a full block of rows has ended the call within one."""
        carry, blocks = chunk[0], [chunk[1]]
        while carry.status < Status.NO_VELOCITY and blocks[-1][-1, KIND] > RowKind.SAVED:
            stop = carry.steps + (carry.adaptive_state.action != Action.STEP)
            carry, rows = self._call(carry, stop, segment)
            blocks.append(rows.copy())
        return carry, np.concatenate(blocks)  # a view would keep the whole block alive

    def _call(self, carry: LoopState, stop: Scalar, segment: Segment) -> Chunk:
        return self.kernel([self.arguments(carry, segment._replace(stop=float(stop)))])[0]

    def step_with_retries(self, carry: LoopState, segment: Segment) -> Chunk:
        """Take one step. If it fails, try other lengths, then other guesses, then other pivots."""
        failed, rows = self.run(carry, 1, segment)
        if failed.status != Status.UNSOLVED:
            return self.retry_velocity(failed, rows)
        for stretch in _STRETCHES:
            if (chunk := self._stretched_step(carry, segment, stretch)) is not None:
                return self.retry_velocity(*chunk)
        here = self.kernel.first_sample(self.retry_velocity(*self.run(carry, 0))[1])
        rest = np.zeros_like(carry.solver.trend)
        cold = carry.with_solver(
            unknowns=rest, trend=rest, jacobian_age=STALE_JACOBIAN, is_warm=False
        )
        for guess in (np.append(_trees.flatten_concrete(here.v), rest)[: len(rest)], rest):
            again, rows = self.run(cold.with_solver(unknowns=guess), 1, segment)
            if again.status != Status.UNSOLVED:
                return self.retry_velocity(again, rows)
        if self._may_pivot(carry) and self._suspects_pivot(carry, failed, here, segment.fraction):
            again, rows = self._run_with_pivoting(cold, 1, segment)
            if again.status != Status.UNSOLVED:
                self.needs_pivoting = True
                return self.retry_velocity(again, rows)
        return failed, rows

    def retry_velocity(self, outcome: LoopState, rows: np.ndarray) -> Chunk:
        """If the last row's velocity was not found, look for it again with other pivots."""
        if outcome.status != Status.NO_VELOCITY or not self._may_pivot(outcome):
            return outcome, rows
        if not self.needs_pivoting and faults.diagnose_state(self.inputs, outcome):
            return outcome, rows
        again, row = self._run_with_pivoting(outcome._replace(status=float(Status.RUNNING)), 0)
        self.needs_pivoting = self.needs_pivoting or bool(again.status == Status.RUNNING) or None
        return again._replace(jacobian=outcome.jacobian), np.concatenate([rows[:-1], row])

    def _stretched_step(self, carry: LoopState, segment: Segment, stretch: float) -> Chunk | None:
        """Try a step of another length, as constraints may lose rank just where this one ends."""
        inputs = self.inputs
        if segment.fraction != 1 or not constraints_of(inputs.system.model).may_lose_rank:
            return None
        h, has_variable_step = last_step_size(inputs, carry), inputs.config.has_variable_step
        passed = int(carry.adaptive_state.breakpoints_passed)
        next_breakpoint = self.breakpoints.time[passed] if self.breakpoints else math.inf
        has_room = segment.end - carry.grid_index(inputs.clock) >= stretch + 0.01
        has_room &= next_breakpoint > math.copysign(1, h) * carry.t + (stretch + 1) * abs(h)
        if not (has_variable_step or has_room):
            return None
        fraction = 1 / stretch if has_variable_step else stretch
        outcome, rows = self.run(carry, 1, segment._replace(fraction=fraction))
        if outcome.status >= Status.UNSOLVED:
            return None
        skipped = max(math.floor(fraction) - 1, 0)  # points of the grid
        count = outcome.adaptive_state.off_grid_steps - skipped
        return outcome.with_adaptive(is_off_grid=not has_variable_step, off_grid_steps=count), rows

    def _may_pivot(self, carry: LoopState) -> bool:
        is_possible = self.kernel.engine != "jax" and self.needs_pivoting is not False
        return is_possible and carry.solver.trend.size <= _MAX_PIVOTED

    def _suspects_pivot(
        self, carry: LoopState, failed: LoopState, here: Sample, fraction: float
    ) -> bool:
        """Return whether a poor pivot is likely enough to be worth the wait for XLA."""
        if self.needs_pivoting:
            return True
        is_singular = np.isnan(failed.solver.residual) and failed.solver.trend.size <= _SMALL
        tiny = Segment(fraction=_TINY_FRACTION)
        if not is_singular and self.run(carry, 1, tiny)[0].status != Status.UNSOLVED:
            return False
        h = fraction * last_step_size(self.inputs, failed)
        return not faults.diagnose_step(self.inputs, h, here)

    def _run_with_pivoting(
        self, carry: LoopState, count: int, segment: Segment = _UNLIMITED
    ) -> Chunk:
        """Run on the jax engine, which chooses pivots by their values and not in a fixed order."""
        kernel, _ = get_kernel("jax", self.inputs, carry)
        return replace(self, kernel=kernel).run(carry, count, segment)


def last_step_size(inputs: LoopInputs, carry: LoopState) -> float:
    """Return the length of the last step that was tried, with its sign."""
    if not inputs.config.has_variable_step:
        return float(inputs.clock.step)
    assert inputs.parameters is not None
    length = carry.adaptive_state.pending.length or 1e-9 * inputs.parameters.time_unit
    return math.copysign(length, inputs.clock.step)
