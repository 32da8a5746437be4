"""Takes a journey on the engine that suits it, under any of JAX's transformations."""

import jax

from .. import _trees
from .._errors import InputError
from .._mechanics import State
from .._tracing.memory import is_tracing_a_model
from .._waiting import waiting
from .choice import require_engine, suits_native
from .derivatives.chain import chain_for
from .derivatives.links import Point
from .derivatives.primitive import native_march
from .derivatives.tape import Tape
from .flow import Journey, by_xla


def travelled(engine: str, point: Point, journey: Journey) -> State:
    """From a step that fails, q and p are NaN, and so are their derivatives."""
    require_engine(engine)
    if engine == "native" or (engine == "auto" and suits_native(point.system)):
        if not (lack := _out_of_reach(point)):
            chain = chain_for(_trees.Layout(point))
            if not isinstance(code := chain.code("values"), str):
                return native_march(Tape(chain, journey), point, engine == "native")
            lack = code
        if engine == "native":
            raise InputError(
                f"The native engine does not support {lack}. Do without it, or use engine='jax'."
            )
    with waiting("compiling the step for jax, and running it"):
        return by_xla(point.system, point.state, point.step, journey)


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
