"""What an engine runs: step to the next saved state, and measure it."""

import enum
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _jaxprs, _trees
from .._errors import InputError, warn_of_accuracy
from .._mechanics import Model, State
from .._mechanics.inspection import as_scalar, explained, generators, is_boolean, margins, observed
from .._mechanics.model import scalar_lagrangian
from .._results import Sample
from .._solver.integrator import Memory, cold_memory
from .._solver.step import FindRoot
from .._tracing import outline, traced
from .system import System
from .watch import Tally, Watch, read


class Status(enum.IntEnum):
    RUNNING = 0
    UNSOLVED = 1  # the last step failed, so the cursor holds nothing of use
    CROSSED = 2  # an event lies within the last step
    UNMEASURED = 3  # the step is good, but gives no finite velocity and energy


class Clock(NamedTuple):
    """Step k ends at start + k·step, so no round-off builds up in the time."""

    start: Any
    step: Any
    share: Any  # of a step that is taken: less than 1 only to end a run
    save_every: Any
    stop: Any  # the step at which to pause


class Setup(NamedTuple):
    system: System
    until: _trees.Static | None
    clock: Clock

    @property
    def condition(self) -> "Callable[..., Any] | Crossing":
        assert self.until is not None
        return self.until.value.condition


class Cursor(NamedTuple):
    memory: Memory
    steps: Any
    gaps: Any  # the values of `until` and of the model's limits; NaN before they are known
    status: Any
    tally: Tally
    watch: Watch
    kept: Any = None  # the engine's factorised Jacobian, which the kernel does not see


class Crossing(_trees.Settings):
    """An `until` on an observable. It holds no model, so one compilation serves any fields."""

    def __init__(self, name: str, value: float) -> None:
        self.name, self.value = name, value


class Until(NamedTuple):
    condition: Callable[..., Any] | Crossing
    may_hang: bool = False  # whether it has a `while_loop`


def until_gap(model: Model, until: Callable[..., Any] | Crossing, t: Any, q: Any, v: Any) -> Any:
    if isinstance(until, Crossing):
        return observed(model, t, q, v)[until.name] - until.value
    return _signed(until, t, q, v)


def _signed(until: Callable[..., Any], t: Any, q: Any, v: Any) -> jax.Array:
    value = explained("until", until, t, q, v)
    return as_scalar("until", lambda: jnp.where(value, -1.0, 1.0) if is_boolean(value) else value)


def static_until(until: Any, example: tuple[Any, ...]) -> _trees.Static:
    """Key a function by what it computes, as it may be new each run, or read a global."""
    if isinstance(until, Crossing):
        return _trees.Static(Until(until))
    if not callable(until):
        raise InputError(f"until must be a function of (t, q, v). Got {until!r}.")
    trace = traced("until", _signed, until, *outline(example))
    for doubt in trace.doubts:
        warn_of_accuracy(doubt)
    return _trees.Static(Until(until, "while" in _jaxprs.primitives(trace.jaxpr)), trace.key)


def crossed(setup: Setup, before: Any, after: Any) -> Any:
    """`until` comes first. It has crossed if it arrives at zero, but not if it starts there."""
    is_until = (np.arange(len(after)) == 0) & (setup.until is not None)
    changed = ((before < 0) & (after >= 0)) | ((before > 0) & (after <= 0))
    return (is_until & changed) | (~is_until & (after < 0))


class _Measured(NamedTuple):
    cursor: Cursor
    v: Any
    energy: Any
    goes_on: Any


def next_sample(find_root: FindRoot, setup: Setup, cursor: Cursor) -> tuple[Cursor, Sample, Any]:
    """Give the cursor at the next save, pause or alarm; its sample; and whether to go on."""
    model, clock = setup.system.model, setup.clock
    integrator = setup.system.integrator(find_root)
    next_save = (jnp.floor(cursor.steps / clock.save_every) + 1) * clock.save_every
    target = jnp.minimum(next_save, clock.stop)

    def gaps(memory: Memory, v: Any) -> jax.Array:
        t, q, _ = memory.phase.state
        until = [] if setup.until is None else [until_gap(model, setup.condition, t, q, v)]
        return _trees.flatten([*until, *margins(model, t, q, v).values()])

    def step(now: Cursor) -> Cursor:
        t_end = clock.start + (now.steps + clock.share) * clock.step
        memory = integrator.step(now.memory, clock.share * clock.step, t_end)
        after = gaps(memory, integrator.velocity(memory)[0]) if now.gaps.size else now.gaps
        status = jnp.where(crossed(setup, now.gaps, after).any(), float(Status.CROSSED), now.status)
        sound = memory.phase.solved & ~jnp.isnan(after).any()
        status = jnp.where(sound, status, float(Status.UNSOLVED))
        tally = now.tally.after(now.memory.phase, memory.phase)
        return Cursor(memory, now.steps + 1, after, status, tally, now.watch)

    def short_of(last: Any) -> Callable[[Cursor], Any]:
        return lambda now: (now.status == float(Status.RUNNING)) & (now.steps < last)

    def to_next_reading(before: _Measured) -> _Measured:
        watch = before.cursor.watch
        unwatched = before.cursor._replace(watch=None)  # type: ignore[arg-type]
        now = jax.lax.while_loop(short_of(jnp.minimum(target, watch.due)), step, unwatched)
        phase, (v, found) = now.memory.phase, integrator.velocity(now.memory)
        t, q, p = phase.state
        energy = _trees.dot(p, v) - scalar_lagrangian(model, t, q, v)
        unmeasured = (now.status == float(Status.RUNNING)) & ~(found & jnp.isfinite(energy))
        status = jnp.where(unmeasured, float(Status.UNMEASURED), now.status)

        is_due = (status == float(Status.RUNNING)) & (now.steps >= watch.due)
        fresh = read(setup.system, watch, now.tally, now.steps, clock.step, phase, v, energy)
        tally = now.tally._replace(jolt=jnp.where(is_due, 0.0, now.tally.jolt))
        now = now._replace(status=status, tally=tally, watch=_trees.where(is_due, fresh, watch))
        return _Measured(now, v, energy, short_of(target)(now) & ~now.watch.alarm)

    start = _Measured(cursor, model.group.zero(), 0.0, True)
    cursor, v, energy, _ = jax.lax.while_loop(lambda now: now.goes_on, to_next_reading, start)

    memory, (t, q, p) = cursor.memory, cursor.memory.phase.state
    sample = Sample(
        *(cursor.steps, t, q, v, p, energy, memory.phase.work),
        # A plain dict would come back from JAX sorted.
        momentum=OrderedDict(
            (name, _trees.dot(p, xi)) for name, xi in generators(model, q).items()
        ),
        observables=OrderedDict(observed(model, t, q, v)),
    )
    cursor = cursor._replace(
        memory=integrator.prime(memory, v),
        gaps=jnp.where(jnp.isnan(cursor.gaps), gaps(memory, v), cursor.gaps),
    )
    return cursor, sample, short_of(clock.stop)(cursor) & ~cursor.watch.alarm


def cold_cursor(setup: Setup, state: State) -> Cursor:
    system = setup.system
    gaps = np.full((setup.until is not None) + len(system.behaviour.limits), np.nan)
    memory = cold_memory(system.model, system.rule, state)
    return Cursor(memory, 0.0, gaps, float(Status.RUNNING), Tally(), Watch.of(system))
