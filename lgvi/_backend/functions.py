"""Compiles functions of a model, without ever running code that has since been changed."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .. import _compiler, _trees
from .._fields.parameters import Parameters
from .._fields.switches import specialize
from .._tracing import jaxprs
from .._tracing.traces import abstract_values, is_traced, trace_function
from .._trees import Static, Tree
from .._waiting import run_interruptibly

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_COMPILING = "compiling a function of the model"
_LARGEST_COPIED = 2**21  # entries of an array; XLA has less to copy


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `jax.jit`, but it sees a changed global, method or closure, as a run does.

    Among the arguments, as among a model's fields, floats and arrays are traced. Anything else,
    such as an int, a bool or a str, is structure.
    """

    def by_keyword(args: tuple[Tree, ...], keywords: dict[str, Tree]) -> Result:
        return function(*args, **keywords)

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = _switched(args), keywords
        trace = trace_function(_name(function, args), by_keyword, *abstract_values(given))
        program, values = Static(trace, trace.key), _values(given)
        native = _trees.is_concrete(values) and _native_value(program)
        results = native(values) if native else _jitted(program)(*values)
        return jax.tree.unflatten(jax.tree.structure(trace.outputs), results)

    return call


def prepared(
    function: Callable[..., Result], fixed: tuple[Tree, ...], *example: Tree
) -> Callable[..., Result]:
    """`partial(function, *fixed)` as it is now, for known values like the example. It gives NumPy.

    The native compiler takes a fraction of XLA's time, so this suits what runs only a few times.
    """
    fixed = _switched(fixed)
    trace = trace_function(_name(function, fixed), function, *abstract_values((*fixed, *example)))
    run, layout = _native_or_not(Static(trace, trace.key)), _trees.Layout(trace.outputs)
    leading = _trees.flatten_concrete(_values(fixed))
    return lambda *args: layout.unflatten(run(_trees.flatten_concrete((leading, args))))


def sparse_jacobian(
    function: Callable[..., Tree], fixed: tuple[Tree, ...], x: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the flat `function(*fixed, x)`: values, and their rows and columns, if they can be had."""
    fixed = _switched(fixed)
    trace = trace_function(_name(function, fixed), function, *abstract_values((*fixed, x)))
    run = _native_jacobian(Static(trace, trace.key))
    return run(x, _trees.flatten_concrete(_values(fixed))) if run else None


def _switched(args: tuple[Tree, ...]) -> tuple[Tree, ...]:
    return tuple(specialize(x) if isinstance(x, Parameters) else x for x in args)


def _values(args: Tree) -> list[Tree]:
    return [x for x in jax.tree.leaves(args) if is_traced(x)]


def _name(function: Callable[..., object], args: tuple[Tree, ...]) -> str:
    owners = [type(x).__name__ for x in args if isinstance(x, Parameters)]
    return owners[0] if owners else getattr(function, "__name__", "The function")


@functools.lru_cache(maxsize=256)
def _jitted(program: Static) -> Callable[..., list[jax.Array]]:
    function, is_warm = jax.jit(jaxpr_as_fun(program.value.jaxpr)), False

    def call(*values: Tree) -> list[jax.Array]:
        nonlocal is_warm
        if is_warm or not _trees.is_concrete((values, program.value.jaxpr.consts)):
            return function(*values)
        results, is_warm = run_interruptibly(_COMPILING, lambda: function(*values)), True
        return results

    return call


@functools.lru_cache(maxsize=256)
def _native_value(program: Static) -> Callable[[list[Tree]], list[jax.Array]] | None:
    """For plain arithmetic on doubles, whose code another process may have left in the cache."""
    jaxpr, key = program.value.jaxpr, program.value.key
    is_plain = key.is_lasting and not jaxpr.effects and "while" not in jaxprs.primitives(jaxpr)
    arrays = *jaxpr.in_avals, *jaxpr.out_avals
    suits = all(x.dtype == float and x.size <= _LARGEST_COPIED for x in arrays)
    if not (is_plain and suits and jax.default_backend() == "cpu"):
        return None
    try:
        run = run_interruptibly(
            _COMPILING, lambda: _compiler.CompiledFunction(jaxpr, key.program, True)
        )
    except _compiler.UnsupportedError:
        return None
    layout = _trees.Layout(list(jaxpr.out_avals))
    return lambda values: jax.device_put(layout.unflatten(run(_trees.flatten_concrete(values))))


@functools.lru_cache(maxsize=64)
def _native_or_not(program: Static) -> Callable[[np.ndarray], np.ndarray]:
    jaxpr = program.value.jaxpr
    inputs = _trees.Layout(list(jaxpr.in_avals))

    def on_vectors(x: jax.Array) -> jax.Array:
        return _trees.flatten(jaxpr_as_fun(jaxpr)(*inputs.unflatten(x)))

    try:
        return run_interruptibly(_COMPILING, lambda: _compiler.CompiledFunction(jaxpr))
    except _compiler.UnsupportedError:
        run = run_interruptibly(
            _COMPILING, jax.jit(on_vectors).lower(np.zeros(inputs.size)).compile
        )
        return lambda x: np.asarray(run(x))


@functools.lru_cache(maxsize=4)
def _native_jacobian(program: Static) -> _compiler.CompiledJacobian | None:
    *fixed, x = (jaxpr := program.value.jaxpr).in_avals
    others = _trees.Layout(fixed)

    def on_vectors(x: jax.Array, flat: jax.Array) -> jax.Array:
        return _trees.flatten(jaxpr_as_fun(jaxpr)(*others.unflatten(flat), x))

    closed = jax.make_jaxpr(on_vectors)(np.zeros(x.size), np.zeros(others.size))
    try:
        return run_interruptibly(_COMPILING, lambda: _compiler.CompiledJacobian(closed))
    except _compiler.UnsupportedError:
        return None
