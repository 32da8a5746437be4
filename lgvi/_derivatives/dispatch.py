"""Gives the flow on the engine that suits it, under any of JAX's transformations."""

from collections.abc import Callable
from functools import partial

import jax

from .. import _trees
from .._backend import call_per_device, default_device_is_cpu
from .._errors import warn_caller
from .._mechanics import State
from .._memory import require_memory
from .._stepping.cost import prefers_native
from .._stepping.flow import FlowInputs, Horizon, xla_flow
from .._tracing.memoization import is_tracing_user_code
from .._waiting import long_task
from .primitive import BYTES_PER_RESULT, native_flow
from .programs import tape_programs
from .tape import Tape

# Steps times coordinates. In a `scan` or a `vmap`, XLA is done before Python has been called.
_BRIEF = 32


def flow_for(engine: str, inputs: FlowInputs, horizon: Horizon) -> Callable[[FlowInputs], State]:
    """Return the flow for inputs like these.

    From a step that fails, its q and p are NaN, and so are their derivatives. As a run does, it
    warns if the model needs something that the native engine lacks.
    """
    if horizon.save_every:
        (rows,), width = horizon.shape, _trees.Layout(inputs.state).size
        cure = "Raise save_every, or take fewer steps."
        require_memory(BYTES_PER_RESULT * rows * width, f"A rollout of {rows:,} states", cure)
    is_brief = horizon.max_pieces * inputs.system.model.group.dim <= _BRIEF
    is_concrete = _trees.is_concrete(inputs)
    obstacle = _obstacle(inputs, is_concrete)
    programs, notice = tape_programs(
        engine,
        _trees.Layout(inputs),
        "native",
        prefers_native=prefers_native(inputs.system) and (is_concrete or not is_brief),
        obstacle=obstacle,
    )
    if notice and not obstacle:
        warn_caller(notice)
    if programs:
        return partial(native_flow, Tape(programs, horizon), engine=engine)
    return long_task("compiling the step for jax, and running it")(
        partial(call_per_device, partial(xla_flow, horizon=horizon))
    )


def _obstacle(inputs: FlowInputs, is_concrete: bool) -> str:
    """Name what keeps a transformation from calling machine code, if anything does."""
    if not all(isinstance(key.program, str) for key in inputs.system.code.key):
        return "a function that closes over a traced value, which could be a field"
    if is_tracing_user_code():
        return "steps that are taken within a model, a force or a `compiled` function"
    if not (is_concrete or (default_device_is_cpu() and jax.device_count() == 1)):
        return "a transformation on anything but a single CPU device"
    if not (jax.enable_x64.get_global() or is_concrete):
        return "a transformation while JAX's 64-bit mode is on for this thread alone"
    return ""
