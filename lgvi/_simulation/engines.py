"""The two engines. Each compiles the same kernel, once for each structure of problem."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .. import _native, _trees
from .._errors import InputError, suggestion
from .._solver import dense, newton
from .kernel import Cursor, Setup, next_sample

ENGINES = ("auto", "native", "jax")
_MOST_DENSE_UNKNOWNS = 10_000
_BLOCK_SIZE = 2**17  # the doubles of samples that one call may give

Loop = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]


class Engine(NamedTuple):
    name: str
    loop: Loop
    cursor: _trees.Layout
    sample: _trees.Layout

    def __call__(self, setup: Setup, cursor: Cursor) -> tuple[Cursor, np.ndarray]:
        """Run until the clock's stop, an event, a failure or a full block. A sample is a row."""
        constants, carry = _trees.flatten_now(setup), _trees.flatten_now(cursor)
        carry, rows = self.loop(constants, carry, _block_rows(self.sample.size))
        return self.cursor.unflatten(carry), rows


def _block_rows(width: int) -> int:
    return max(1, min(1024, _BLOCK_SIZE // width))


def get_engine(name: str, setup: Setup, cursor: Cursor) -> Engine:
    if name not in ENGINES:
        raise InputError(f"There is no engine {name!r}. {suggestion(name, ENGINES)}")
    layouts = _trees.Layout(setup), _trees.Layout(cursor)
    if name == "native" or (name == "auto" and jax.default_backend() == "cpu"):
        engine = _compile("native", *layouts)
        if isinstance(engine, Engine):
            return engine
        lack = f"The native engine does not support {engine}"
        if name == "native":
            raise InputError(f"{lack}. Write the model without it, or use engine='jax'.")
        warnings.warn(f"{lack}, so the slower jax engine runs instead.", stacklevel=4)
    if cursor.memory.trend.size > _MOST_DENSE_UNKNOWNS:
        raise InputError(
            f"The jax engine takes at most {_MOST_DENSE_UNKNOWNS:,} unknowns a step, and this has "
            f"{cursor.memory.trend.size:,}. Use a smaller model, or a rule of lower order."
        )
    engine = _compile("jax", *layouts)
    assert isinstance(engine, Engine)
    return engine


@functools.lru_cache(maxsize=64)
def _compile(name: str, setup: _trees.Layout, cursor: _trees.Layout) -> Engine | str:
    """Give the engine, or else what it lacks."""
    linearize = _native.linearize if name == "native" else dense.linearize
    find_root = functools.partial(newton.find_root, linearize)
    layouts = []

    def body(constants: jax.Array, carry: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        after, sample, go_on = next_sample(
            find_root, setup.unflatten(constants), cursor.unflatten(carry)
        )
        layouts.append(_trees.Layout(sample))
        return _trees.flatten(after), _trees.flatten(sample), go_on

    jaxpr = jax.make_jaxpr(body)(np.zeros(setup.size), np.zeros(cursor.size))
    try:
        loop = _native.compile_loop(jaxpr) if name == "native" else _compile_with_xla(jaxpr)
    except _native.UnsupportedError as error:
        return str(error)
    return Engine(name, loop, cursor, layouts[0])


def _compile_with_xla(jaxpr: Any) -> Loop:
    body, width = jaxpr_as_fun(jaxpr), jaxpr.out_avals[1].size
    max_rows = _block_rows(width)

    def repeat(constants: jax.Array, carry: jax.Array) -> Any:
        def record(now: Any) -> Any:
            carry, rows, count, _ = now
            carry, row, go_on = body(constants, carry)
            return carry, rows.at[count].set(row), count + 1, go_on & (count + 1 < max_rows)

        start = carry, jnp.zeros((max_rows, width)), 0, True
        return jax.lax.while_loop(lambda now: now[-1], record, start)[:-1]

    compiled = jax.jit(repeat).lower(*(np.zeros(aval.shape) for aval in jaxpr.in_avals)).compile()

    def run(constants: np.ndarray, carry: np.ndarray, _: int) -> tuple[np.ndarray, np.ndarray]:
        carry, rows, count = map(np.asarray, compiled(constants, carry))
        return carry, rows[:count]

    return run
