"""What a user's function computes now, as a key to compiled code.

A trace is made anew unless all that the function can reach is surely as it was.
"""

import functools
import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from .._compiler.frontend.digest import digest
from .._errors import InputError
from .._inputs.numbers import looks_rounded
from .._trees import Tree, fingerprint, is_concrete
from .._waiting import long_task
from . import jaxprs
from .fingerprint import CodeFingerprint, fingerprint_code
from .memoization import invalidate_if_changed, is_first_look, memoized_call, tracing_user_code

_TRACED = float | np.ndarray | np.floating | jax.Array | Tracer
_PURE = (
    "lgvi calls it only to compile it, so it must be a function of its arguments and fields alone. "
    "For noise, draw a table beforehand and index it by the time. Make a memory a coordinate of "
    "the model. The manual's page on writing a model shows both."
)


def abstract_values(tree: Tree) -> Tree:
    """With shapes in the place of floats and arrays, which are traced. The rest is structure."""
    return jax.tree.map(lambda x: _shape(*_kind(x)) if is_traced(x) else x, tree)


def is_traced(leaf: object) -> bool:
    return isinstance(leaf, _TRACED)


def _kind(leaf: float | np.ndarray | jax.Array) -> tuple[tuple[int, ...], np.dtype]:
    return ((), np.dtype(float)) if isinstance(leaf, float) else (leaf.shape, leaf.dtype)


_shape = functools.lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)


class TraceKey(NamedTuple):
    program: Hashable  # a digest, unless a constant is itself being traced
    outputs: Hashable  # their structure
    unseen: Hashable = None  # for the code that the trace refers to, but has not run

    @property
    def is_lasting(self) -> bool:
        """Whether it means the same in another process."""
        return isinstance(self.program, str) and self.unseen is None


class Trace(NamedTuple):
    jaxpr: ClosedJaxpr  # of the leaves that are traced
    outputs: Tree  # their shapes
    key: TraceKey
    doubts: tuple[str, ...] = ()  # for the user


def trace_function(name: str, function: Callable[..., Tree], *outlined: Tree) -> Trace:
    """What the function computes now. It is refused if that changes from one call to the next."""
    return memoized_call(_checked_trace, name, function, outlined)


def _checked_trace(name: str, function: Callable[..., Tree], outlined: Tree) -> Trace:
    before = fingerprint_code(function, outlined)
    trace = _trace(function, outlined)
    after = fingerprint_code(function, outlined) if before.is_complete else before
    if after.rng_hash != before.rng_hash:
        raise InputError(f"{name} draws random numbers, and one draw would be frozen. {_PURE}")
    doubts = _single_precision(trace.jaxpr)
    if after.hash != before.hash or not after.is_reliable:
        invalidate_if_changed(after)
        try:
            is_steady = _trace(function, outlined).key == trace.key
        except jax.errors.UnexpectedTracerError:  # it read what the first call left
            is_steady = False
        if not is_steady:
            raise InputError(
                f"{name} gives something else each time that it is called: it keeps state, or "
                f"reads a clock or random numbers. {_PURE}"
            )
        # A cache that has been filled changes no further.
        if after.is_reliable and fingerprint_code(function, outlined).hash != after.hash:
            doubts.append(f"{name} keeps state, which will not change as the run goes. {_PURE}")
    return trace._replace(
        key=trace.key._replace(unseen=_untraced_code_key(trace.jaxpr, after)), doubts=tuple(doubts)
    )


def _trace(function: Callable[..., Tree], outlined: Tree) -> Trace:
    leaves, structure = jax.tree.flatten(outlined)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def of_leaves(*values: jax.Array) -> Tree:
        given = dict(zip(places, values, strict=True))
        return function(*jax.tree.unflatten(structure, [given.get(*x) for x in enumerate(leaves)]))

    token = is_first_look.set(True)
    try:
        with long_task("tracing the model"), tracing_user_code():
            jaxpr, outputs = jax.make_jaxpr(of_leaves, return_shape=True)(
                *(leaves[i] for i in places)
            )
    finally:
        is_first_look.reset(token)
    # A constant may be a tracer, as under `grad` of a function that closes over its argument.
    if is_concrete(jaxpr.consts):
        key: Hashable = digest(jaxpr)
    else:
        key = re.sub(r" at 0x\w+", "", str(jaxpr)), fingerprint(list(jaxpr.consts))
    return Trace(jaxpr, outputs, TraceKey(key, jax.tree.structure(outputs)))


def _untraced_code_key(jaxpr: ClosedJaxpr, code: CodeFingerprint) -> Hashable:
    """Return a key for the derivative rules and callbacks that a trace holds but has not run.

    It is None if there are none. If they cannot be identified, it is an object equal to no other.
    """
    if code.is_reliable and code.has_custom_derivatives:
        return code.hash
    if not code.is_reliable and jaxprs.may_have_user_derivatives(jaxpr):
        return object()
    if any("callback" in name for name in jaxprs.primitives(jaxpr)):
        return frozenset(id(x) for x, _, _ in code.definitions) if code.is_complete else object()
    return None


def _single_precision(jaxpr: ClosedJaxpr) -> list[str]:
    for value, place in jaxprs.narrow_constants(jaxpr):
        if (rounded := looks_rounded(value)).any():
            largest = abs(value[rounded]).max()
            return [
                f"A constant{place and f' {place},'} is {value.dtype}, so its {largest!s} may be "
                f"off by {np.spacing(largest) / 2:.1g}. Import lgvi before making any JAX array, "
                "or make it a Python float or a NumPy array of float64."
            ]
    return []
