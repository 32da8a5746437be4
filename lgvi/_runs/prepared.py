"""The march as a function of one vector, for calls that must cost next to nothing."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _compiler, _trees
from .._groups.base import is_on_the_group
from .._mechanics import State
from .._solver.system import DiscreteSystem
from .._stepping.flow import marched
from .._tracing.memoization import tracing_user_code
from .._waiting import long_task, run_interruptibly


class PreparedMarch(NamedTuple):
    """Write the inputs, call `run`, and read the outputs."""

    inputs: np.ndarray  # the step, the number of steps, the state, and the system's fields
    outputs: np.ndarray  # 1 if the state was sound and the steps were solved; and the state then
    run: Callable[[], None]
    notice: str = ""


def prepared_march(system: DiscreteSystem, example: State) -> PreparedMarch:
    made = _compiled(_trees.Layout((0.0, 0.0, example, system)))()
    if system.behaviour.may_hang or made.notice:
        return made._replace(run=lambda: run_interruptibly("waiting for a step", made.run))
    return made


@lru_cache(maxsize=16)
def _compiled(layout: _trees.Layout) -> Callable[[], PreparedMarch]:
    """Each call of the result gives memory of its own."""

    def on(engine: str) -> Callable[[jax.Array], jax.Array]:
        @tracing_user_code()
        def flow(inputs: jax.Array) -> jax.Array:
            step, steps, state, system = layout.unflatten(inputs)
            end, is_good = marched(engine, system, state, step, steps)
            is_good &= is_on_the_group(system.model.group, state.q)
            return _trees.flatten((is_good & jnp.isfinite(_trees.flatten(end).sum()), end))

        return flow

    lack = "The native engine runs only on a CPU"
    if jax.default_backend() == "cpu":
        try:
            with long_task("compiling the step for the native engine"):
                native = _compiler.CompiledFunction(
                    jax.make_jaxpr(on("native"))(np.zeros(layout.size))
                )
            return lambda: PreparedMarch(*native.in_place())
        except _compiler.UnsupportedError as error:
            lack = f"The native engine does not support {error}"
    lowered = jax.jit(on("jax")).lower(np.zeros(layout.size))
    xla = run_interruptibly("compiling the step for the jax engine", lowered.compile)

    def with_memory() -> PreparedMarch:
        inputs, outputs = np.zeros(layout.size), np.zeros(lowered.out_info.shape)
        notice = f"{lack}, so the slower jax engine runs instead."
        return PreparedMarch(inputs, outputs, lambda: np.copyto(outputs, xla(inputs)), notice)

    return with_memory
