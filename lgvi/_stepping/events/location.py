"""Searches the pending step for events, and ends it at the first that stops or jumps."""

import jax.numpy as jnp

from ... import _trees
from ..._trees import Flag
from ...typing import Array, Scalar
from ..clock import EPSILON, TIME_TOLERANCE
from ..inputs import LoopContext
from ..state import Action, AdaptiveState, PendingStep, Status, Trial
from . import root_finding

# The pending step, the discontinuities, the next action, and the triggers that fire at the trial
_Found = tuple[PendingStep, Array, Scalar, Array]


def locate_events(
    context: LoopContext, adaptive: AdaptiveState, trial: Trial, is_accepted: Flag, status: Scalar
) -> tuple[AdaptiveState, Scalar, Array]:
    """Begin or go on with the search, given a new trial.

    It begins when the pending step `is_accepted`, unless a quick test shows it to hold no event.

    Returns:
        The state with the next action, the status, and the triggers that fire where the trial ends.
    """
    config, none_fired = context.config, context.config.limits & False
    if not config.triggers:
        return adaptive, status, none_fired
    solved = status != Status.UNSOLVED
    is_clear = root_finding.is_clear(config, adaptive.values, adaptive.pending.values)
    if config.has_only_limits:  # the start of the last of several steps has not been kept
        has_overshot = solved & (trial.steps > 1) & jnp.logical_not(is_clear)
        status = jnp.where(has_overshot, float(Status.OVERSHOT), status)
        is_clear |= has_overshot
    has_begun = (trial.action == Action.LOCATE_EVENT) | (trial.action == Action.RESCAN)
    is_due = solved & (has_begun | (is_accepted & jnp.logical_not(is_clear)))

    def search(found: _Found, _: Scalar) -> _Found:
        return _search(context, adaptive, found, trial, is_accepted)

    # The search does not touch the step's end point, which is large, so that stays out of it.
    pending = adaptive.pending._replace(end=None)  # type: ignore[arg-type]
    found = pending, adaptive.discontinuities, adaptive.action, none_fired
    pending, discontinuities, next_action, fired = _trees.only_if(is_due, search, found)
    adaptive = adaptive._replace(
        pending=pending._replace(end=adaptive.pending.end),
        discontinuities=discontinuities,
        action=next_action,
        cause=jnp.where(solved, adaptive.cause, jnp.argmax(jnp.isnan(trial.end_values.values))),
    )
    return adaptive, status, fired


def _search(
    context: LoopContext, adaptive: AdaptiveState, found: _Found, trial: Trial, is_unsearched: Flag
) -> _Found:
    """Narrow the bracket by a trial. The step `is_unsearched` at the first call for it."""
    (pending, discontinuities, *_), config = found, context.config
    is_narrowing, middle = trial.action == Action.LOCATE_EVENT, trial.end_values
    narrowed = root_finding.narrow(config, pending.bracket, middle, pending.values)
    bracket = _trees.where(is_narrowing, narrowed, pending.bracket)
    offset, is_open, converged = root_finding.next_trial(
        config, bracket, pending.length, is_unsearched
    )
    is_at_root = converged.any() & (offset == middle.offset)
    is_hit = is_at_root & (is_narrowing | (trial.action == Action.STEP))

    is_discontinuous, wraps = root_finding.discontinuities(adaptive.values, bracket, pending.values)
    fired = is_hit & converged & ~(wraps & ~config.limits)
    is_new = fired & is_discontinuous & ~config.limits & jnp.isnan(discontinuities[0])
    around = jnp.array([bracket.low.values, bracket.high.values])

    ends_step = (fired & config.mask(lambda trigger: trigger.stops or trigger.then)).any()
    beyond = root_finding.with_new_signs(config, bracket.low, bracket.high)
    goes_past, goes_on = is_hit & ~ends_step, is_open & ~ends_step
    rest = bracket._replace(low=beyond, high=pending.values, trials=0.0)
    pending = pending._replace(
        values=_trees.where(goes_on, pending.values, beyond),
        bracket=_trees.where(goes_past, rest, bracket)._replace(next_offset=offset),
        fired=fired & ends_step,
    )
    action = jnp.where(goes_past, float(Action.RESCAN), float(Action.LOCATE_EVENT))
    return (
        _trees.where(ends_step, _cut_at_root(context, pending, adaptive.elapsed), pending),
        jnp.where(is_new, around, discontinuities),
        jnp.where(goes_on, action, float(Action.COMMIT)),
        fired,
    )


def _cut_at_root(context: LoopContext, pending: PendingStep, start: Scalar) -> PendingStep:
    """End the step where the search has converged. Its time moves on, however short it is."""
    offset = pending.bracket.next_offset
    slack = 2 * root_finding.RESOLUTION * pending.length + TIME_TOLERANCE * pending.elapsed
    is_all = (pending.length - offset <= slack) & (offset > 0)
    length = jnp.where(offset > 0, jnp.maximum(offset, EPSILON * start), 0.0)
    return pending._replace(
        t=jnp.where(is_all, pending.t, context.time_at(start + length)),
        elapsed=jnp.where(is_all, pending.elapsed, start + length),
        ends_on_grid=pending.ends_on_grid & (is_all | context.config.has_variable_step),
        ends_on_breakpoint=pending.ends_on_breakpoint & is_all,
        is_short=pending.is_short | jnp.logical_not(is_all),
    )
