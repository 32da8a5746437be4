"""Finds the engine that suits a journey, under any of JAX's transformations."""

from collections.abc import Callable
from functools import partial

import jax

from .. import _trees
from .._errors import InputError
from .._mechanics import State
from .._stepping.cost import require_engine, suits_native
from .._stepping.flow import Journey, Point, by_xla
from .._tracing.memoization import is_tracing_a_model
from .._waiting import long_task
from .primitive import native_march
from .programs import chain_for
from .tape import Tape

# Steps times coordinates. In a `scan` or a `vmap`, XLA is done before Python has been called.
_BRIEF = 32


def flow_for(engine: str, point: Point, journey: Journey) -> Callable[[Point], State]:
    """For points like this. From a step that fails, q and p are NaN, as are their derivatives."""
    require_engine(engine)
    is_brief = journey.steps * point.system.model.group.dim <= _BRIEF
    prefers_native = suits_native(point.system) and (_trees.is_concrete(point) or not is_brief)
    if engine == "native" or (engine == "auto" and prefers_native):
        if not (lack := _out_of_reach(point)):
            chain = chain_for(_trees.Layout(point))
            if not isinstance(code := chain.code("values"), str):
                return partial(native_march, Tape(chain, journey), is_strict=engine == "native")
            lack = code
        if engine == "native":
            raise InputError(
                f"The native engine does not support {lack}. Do without it, or use engine='jax'."
            )

    def with_xla(point: Point) -> State:
        with long_task("compiling the step for jax, and running it"):
            return by_xla(point.system, point.state, point.step, journey)

    return with_xla


def _out_of_reach(point: Point) -> str:
    """What keeps a transformation from calling machine code, if anything does."""
    if not all(isinstance(key.program, str) for key in point.system.behaviour.key):
        return "a function that closes over a traced value, which could be a field"
    if is_tracing_a_model():
        return "steps that are taken within a model, a force or a `compiled` function"
    if jax.default_backend() != "cpu" or not (jax.device_count() == 1 or _trees.is_concrete(point)):
        return "a transformation on anything but a single CPU device"
    if not (jax.enable_x64.get_global() or _trees.is_concrete(point)):
        return "a transformation while JAX's 64-bit mode is on for this thread alone"
    return ""
