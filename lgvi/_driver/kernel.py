"""The two engines. Each compiles the same kernel, once for each structure of problem."""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .. import _compiler, _trees
from .._compiler import Call, Outcome
from .._errors import InputError
from .._memory import gigabytes, memory_limit
from .._stepping.cost import require_engine, suits_native
from .._stepping.fixed_loop import LoopInputs, LoopState
from .._stepping.sampling import next_sample
from .._tracing.memoization import tracing_user_code
from .._waiting import long_task, run_interruptibly
from . import kernel_cache

_BLOCK_SIZE = 2**17  # the doubles of samples that one call may give
_LARGE_CARRY = 20_000  # doubles; a model with more may take seconds for a step
_COMPILING = threading.RLock()  # so that threads wait for one compilation, not each make its own

Reached = tuple[LoopState, np.ndarray]  # where a call ended, and a row for each sample on the way
Loop = Callable[[Sequence[Call], int], list[Outcome]]


@dataclass(eq=False)
class Engine:
    name: str
    loop: Loop
    lanes: int
    carry: _trees.Layout
    sample: _trees.Layout
    width: int  # of a row
    steps_per_second: float = 0.0  # as last measured

    def __call__(self, call: Call) -> Reached:
        """Run until the clock's stop, an event, a failure or a full block."""
        return self.together([call])[0]

    def together(self, calls: Sequence[Call]) -> list[Reached]:
        """The same for as many runs as the engine has lanes."""
        outcomes = self.loop(calls, max(1, _BLOCK_SIZE // self.width)) if calls else ()
        return [
            (self.carry.unflatten(flat)._replace(kept=kept), rows) for flat, rows, kept in outcomes
        ]


def get_engine(
    name: str, inputs: LoopInputs, carry: LoopState, lanes: int = 1
) -> tuple[Engine, str]:
    """With a notice for the user if it is not the one that "auto" prefers."""
    notice = ""
    require_engine(name)
    layouts = _trees.Layout(inputs), _trees.Layout(carry._replace(kept=None))
    if name == "native" or (name == "auto" and suits_native(inputs.system)):
        with _COMPILING:
            engine = _compile("native", *layouts, lanes)
        if isinstance(engine, Engine):
            return engine, notice
        lack = f"The native engine does not support {engine}"
        if name == "native":
            raise InputError(f"{lack}. Write the model without it, or use engine='jax'.")
        notice = f"{lack}, so the slower jax engine runs instead."
    with _COMPILING:
        engine = _compile("jax", *layouts, 1)
    assert isinstance(engine, Engine)
    return engine, notice


@functools.lru_cache(maxsize=64)
def _compile(name: str, inputs: _trees.Layout, carry: _trees.Layout, lanes: int) -> Engine | str:
    """Give the engine, or else what it lacks."""
    example = inputs.unflatten(np.zeros(inputs.size))
    key = kernel_cache.lasting_key(example) if name == "native" else ""
    solver = carry.unflatten(np.zeros(carry.size)).solver
    size = _trees.Layout(solver).size
    try:
        found = kernel_cache.recalled(key, solver.end.state, lanes) if key else None
        loop, sample = found or _derived(name, inputs, carry, lanes)
    except _compiler.UnsupportedError as error:
        return str(error)
    if key and not found and isinstance(loop, _compiler.CompiledLoop):
        kernel_cache.keep(key, loop, sample)
    may_hang = example.system.behaviour.may_hang or example.plan.may_hang
    is_slow = name == "jax" or may_hang or size > _LARGE_CARRY
    width = sample.size + len(example.plan.recorded) + 1
    return Engine(name, _interruptible(loop) if is_slow else loop, lanes, carry, sample, width)


def _derived(
    name: str, inputs: _trees.Layout, carry: _trees.Layout, lanes: int
) -> tuple[Loop, _trees.Layout]:
    """With the layout of its samples."""
    layouts = []

    def body(constants: jax.Array, flat: jax.Array) -> tuple[jax.Array, jax.Array, _trees.Flag]:
        after, sample, marks, go_on = next_sample(
            name, inputs.unflatten(constants), carry.unflatten(flat)
        )
        layouts.append(_trees.Layout(sample))
        return _trees.flatten(after), _trees.flatten((sample, marks)), go_on

    with long_task("deriving the step"), tracing_user_code():
        jaxpr = jax.make_jaxpr(body)(np.zeros(inputs.size), np.zeros(carry.size))
    compiler = (
        functools.partial(_compiler.CompiledLoop, lanes=lanes) if name == "native" else _with_xla
    )
    loop = run_interruptibly(f"compiling the step for the {name} engine", lambda: compiler(jaxpr))
    return loop, layouts[0]


def _interruptible(loop: Loop) -> Loop:
    """The native engine's calls are short without this, unless the model is huge or has a loop."""
    purpose = "waiting for a step. If it never ends, look for a while_loop that does not"
    return lambda calls, rows: run_interruptibly(purpose, lambda: loop(calls, rows))


def _require_room(compiled: jax.stages.Compiled) -> None:
    """Or the system may end the process, with no word of why."""
    size = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    if jax.default_backend() == "cpu" and size > (limit := memory_limit()):
        raise InputError(
            f"A step of this model needs {gigabytes(size)} of memory on the jax engine, and the "
            f"limit here is {gigabytes(limit)}. Give the model fewer elements or bodies."
        )


def _with_xla(jaxpr: ClosedJaxpr) -> Loop:
    body, width = jaxpr_as_fun(jaxpr), jaxpr.out_avals[1].size
    max_rows = max(1, min(1024, _BLOCK_SIZE // width))  # each call clears them all

    def repeat(constants: jax.Array, carry: jax.Array) -> _trees.Tree:
        def record(now: _trees.Tree) -> _trees.Tree:
            carry, rows, count, _ = now
            carry, row, go_on = body(constants, carry)
            return carry, rows.at[count].set(row), count + 1, go_on & (count + 1 < max_rows)

        start = carry, jnp.zeros((max_rows, width)), 0, True
        return jax.lax.while_loop(lambda now: now[-1], record, start)[:-1]

    compiled = jax.jit(repeat).lower(*(np.zeros(aval.shape) for aval in jaxpr.in_avals)).compile()
    _require_room(compiled)

    def run(call: Call) -> Outcome:
        carry, rows, count = map(np.asarray, compiled(call.constants, call.carry))
        return Outcome(carry, rows[:count])

    return lambda calls, _: list(map(run, calls))
