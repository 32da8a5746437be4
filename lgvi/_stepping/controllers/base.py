"""What controllers share: a step ends early on a breakpoint, or at the end of the run."""

import abc
from typing import Self

import jax.numpy as jnp

from ..._dynamics.lagrangian import TangentPoint
from ...typing import Scalar
from ..inputs import TIME_TOLERANCE, LoopContext
from ..state import LoopState, Status, StepController, StepProposal


class VariableController(StepController):
    """A controller that chooses the length of each step from the state at its start."""

    @abc.abstractmethod
    def step_size(self, context: LoopContext, at: TangentPoint, t: Scalar) -> tuple[Scalar, Self]:
        """Return the length of the step from this point, and the controller's state after it.

        `t` is the run's time there, which differs from the point's just after a breakpoint.
        """

    def propose(self, context: LoopContext, carry: LoopState, last_step: Scalar) -> StepProposal:
        direction, end, t = context.direction, context.segment.end, carry.t
        wanted, after = self.step_size(context, carry.point.tangent_point, t)
        is_resolved = wanted > TIME_TOLERANCE * jnp.abs(t)
        status = jnp.where(is_resolved, float(Status.RUNNING), float(Status.STEP_TOO_SMALL))
        status = jnp.where((wanted > 0) & (wanted < jnp.inf), status, float(Status.BAD_STEP_SIZE))
        proposal = StepProposal(direction * wanted, t + direction * wanted, after, wanted=wanted)
        proposal = end_on_breakpoint(context, carry, proposal)

        passes_end = jnp.greater(direction * proposal.t, end)
        is_past_end = end - direction * t <= TIME_TOLERANCE * jnp.abs(t)
        is_past_end |= passes_end & (context.segment.is_final == 0) & (status == Status.RUNNING)
        proposal = proposal._replace(
            t=jnp.where(passes_end, direction * end, proposal.t),
            ends_on_breakpoint=proposal.ends_on_breakpoint & ~passes_end,
            is_short=proposal.is_short | passes_end,
            is_past_end=is_past_end,
            status=jnp.where(is_past_end, float(Status.RUNNING), status),
        )
        return proposal._replace(h=proposal.state_time - carry.solver.state.t)


def end_on_breakpoint(
    context: LoopContext, carry: LoopState, proposal: StepProposal
) -> StepProposal:
    """Move the proposal's end to the next breakpoint, if it would reach or pass that."""
    if not context.config.has_breakpoints:
        return proposal
    time = context.parameters.breakpoints.at(carry.adaptive_state.breakpoints_passed)
    beyond = context.direction * proposal.t - time
    slack = TIME_TOLERANCE * jnp.maximum(jnp.abs(proposal.t), jnp.abs(proposal.h))
    return proposal._replace(
        t=jnp.where(beyond >= -slack, context.direction * time, proposal.t),
        repeats=jnp.where(beyond >= -slack, 1.0, proposal.repeats),
        ends_on_grid=proposal.ends_on_grid & (context.config.has_variable_step | (beyond <= slack)),
        ends_on_breakpoint=beyond >= -slack,
        is_short=beyond > slack,
    )
