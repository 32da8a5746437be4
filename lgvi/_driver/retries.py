"""Calls an engine for one run, and gives a step that fails its second chances."""

import math

import numpy as np

from .. import _trees
from .._compiler import Call
from .._dynamics.constraints.holonomic import is_constrained
from .._newton.iteration import Wear
from .._stepping.fixed_loop import LoopInputs, LoopState, Status
from .._stepping.sample import KIND, Kind, Sample
from .._stepping.state import BREAKPOINTS, OUTPUTS, Phase
from ..typing import Scalar
from . import faults
from .kernel import Engine, Reached, get_engine
from .schedule import Leg
from .times import Times

_LARGEST_RETRIED = 3000  # unknowns; pivots chosen by their values may need dense matrices
_SMALL = 30  # unknowns that XLA compiles in a few seconds
_STRETCHES = 1.4, 1.23, 1.67, 3.3, 9.7
_TINY_SHARE = 2.0**-20


class RetryingEngine:
    def __init__(
        self,
        engine: Engine,
        inputs: LoopInputs,
        outputs: Times | None,
        breakpoints: Times,
        needs_pivots: bool | None = None,
    ) -> None:
        """`needs_pivots` is whether the jax engine solves what this one cannot, if it is known."""
        self.engine, self.inputs, self.needs_pivots = engine, inputs, needs_pivots
        self._outputs, self.breakpoints = outputs or Times(), breakpoints
        self._fields = _trees.flatten_concrete(inputs.system)

    def call_for(self, carry: LoopState, stop: Scalar, leg: Leg) -> Call:
        """What an engine needs to go on to a step."""
        clock, orders = self.inputs.clock._replace(stop=float(stop), share=leg.share), None
        if self.inputs.orders and carry.course:
            orders = self.inputs.orders._replace(
                end=leg.end,
                closes=leg.closes,
                outputs=self._outputs.window(float(carry.course.outputs), OUTPUTS),
                breakpoints=self.breakpoints.window(float(carry.course.breakpoints), BREAKPOINTS),
            )
        constants = _trees.flatten_concrete((self._fields, np.array(clock), orders))
        return Call(constants, _trees.flatten_concrete(carry[:-1]), carry.kept)

    def once(
        self, carry: LoopState, count: int, leg: Leg | None = None, engine: Engine | None = None
    ) -> Reached:
        """Up to so many steps, with no second chance."""
        leg, engine = leg or Leg(), engine or self.engine
        outcome, rows = engine(self.call_for(carry, carry.steps + count, leg))
        if outcome.status == Status.OVERSHOT:
            outcome, rows = engine(self.call_for(carry, outcome.steps - 1, leg))
        return self.completed((outcome, rows), leg, engine)

    def completed(self, reached: Reached, leg: Leg, engine: Engine | None = None) -> Reached:
        """On to the end of a step, if a full block has cut the call short within one."""
        carry, blocks = reached[0], [reached[1]]
        while (
            carry.course and carry.status < Status.UNMEASURED and blocks[-1][-1, KIND] > Kind.SAVED
        ):
            stop = carry.steps + (carry.course.phase != Phase.STEP)
            carry, rows = (engine or self.engine)(self.call_for(carry, stop, leg))
            blocks.append(rows.copy())
        return carry, np.concatenate(blocks)  # a view would keep the whole block alive

    def one_step(self, carry: LoopState, leg: Leg) -> Reached:
        """A step that fails is tried from the velocity, from rest, and with other pivots."""
        outcome, rows = self.once(carry, 1, leg)
        if outcome.status != Status.UNSOLVED:
            return self.measured(outcome, rows)
        for stretch in _STRETCHES:
            if (stretched := self._stretched(carry, leg, stretch)) is not None:
                return self.measured(*stretched)
        solver, rest = carry.solver, np.zeros_like(carry.solver.trend)
        here = self.engine.sample.unflatten(self.measured(*self.once(carry, 0))[1][0])
        velocity = np.append(_trees.flatten_concrete(here.v), rest)[: len(rest)]
        for guess in (velocity, rest):
            end = solver.end._replace(rates=guess, wear=Wear())
            cold = carry._replace(solver=solver._replace(end=end, trend=rest, warm=False))
            again, rows = self.once(cold, 1, leg)
            if again.status != Status.UNSOLVED:
                return self.measured(again, rows)
        if self._may_use_pivots(carry) and (
            self.needs_pivots or self._is_pivot(carry, outcome, here, leg.share)
        ):
            again, rows = self._with_jax(cold, 1, leg)
            if again.status != Status.UNSOLVED:
                self.needs_pivots = True
                return self.measured(again, rows)
        return outcome, rows

    def _stretched(self, carry: LoopState, leg: Leg, stretch: float) -> Reached | None:
        """Constraints may lose rank just where a step ends. A longer one passes over the place."""
        clock, course = self.inputs.clock, carry.course
        if course is None or leg.share != 1 or not is_constrained(self.inputs.system.model):
            return None
        h, varies = last_length(self.inputs, carry), self.inputs.plan.varies
        share = 1 / stretch if varies else stretch
        point = self.breakpoints.window(float(course.breakpoints), 1).times[0]
        has_room = leg.end - (carry.steps - clock.first - course.splits) >= stretch + 0.01
        if not varies and not (
            has_room and point > math.copysign(1, h) * course.t + (stretch + 1) * abs(h)
        ):
            return None
        outcome, rows = self.once(carry, 1, leg._replace(share=share))
        if outcome.course is None or outcome.status >= Status.UNSOLVED:
            return None
        splits = outcome.course.splits - max(math.floor(share) - 1, 0)  # it may pass grid times
        course = outcome.course._replace(is_off_grid=not varies, splits=splits)
        return outcome._replace(course=course), rows

    def measured(self, outcome: LoopState, rows: np.ndarray) -> Reached:
        """The same last chance, for the velocity of the last sample."""
        is_lost = outcome.status != Status.UNMEASURED or not self._may_use_pivots(outcome)
        if is_lost or (not self.needs_pivots and faults.at_state(self.inputs, outcome)):
            return outcome, rows
        again, row = self._with_jax(outcome._replace(status=float(Status.RUNNING)), 0)
        self.needs_pivots = self.needs_pivots or bool(again.status == Status.RUNNING) or None
        return again._replace(kept=outcome.kept), np.concatenate([rows[:-1], row])

    def _may_use_pivots(self, carry: LoopState) -> bool:
        is_possible = self.engine.name != "jax" and self.needs_pivots is not False
        return is_possible and carry.solver.trend.size <= _LARGEST_RETRIED

    def _is_pivot(self, carry: LoopState, failed: LoopState, here: Sample, share: float) -> bool:
        """Whether a poor pivot is likely enough to be worth the wait for XLA."""
        is_singular = np.isnan(failed.solver.end.residual) and failed.solver.trend.size <= _SMALL
        if not is_singular and self.once(carry, 1, Leg(_TINY_SHARE))[0].status != Status.UNSOLVED:
            return False
        return not faults.within_step(self.inputs, share * last_length(self.inputs, failed), here)

    def _with_jax(self, carry: LoopState, count: int, leg: Leg | None = None) -> Reached:
        return self.once(carry, count, leg, get_engine("jax", self.inputs, carry)[0])


def last_length(inputs: LoopInputs, carry: LoopState) -> float:
    """Of the last step that was tried, with its sign."""
    if carry.course is None or not inputs.plan.varies:
        return inputs.clock.step
    return math.copysign(carry.course.stride.length or 1e-9, inputs.clock.step)
