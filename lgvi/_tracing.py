"""The one judge of whether compiled code may be used again.

Code is kept under the key of a trace, which says what a function computes now. A trace is made
anew unless all that the function can reach is surely as it was.
"""

import functools
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from . import _jaxprs
from ._errors import InputError
from ._native.digest import digest
from ._numbers import looks_rounded
from ._reach import Reach
from ._trees import Tree, fingerprint, is_concrete
from ._waiting import waiting

Result = TypeVar("Result")

_MOST_REMEMBERED = 512
_TRACED = float | np.ndarray | np.floating | jax.Array | Tracer
_PURE = (
    "lgvi calls it only to compile it, so it must be a function of its arguments and fields alone. "
    "For noise, draw a table beforehand and index it by the time. Make a memory a coordinate of "
    "the model. The manual's page on writing a model shows both."
)
_LOOP = (
    "A while_loop has no reverse derivative, and the Lagrangian needs one in t, q and v. Give the "
    "loop a fixed count, as jax.lax.fori_loop(0, 10, ...) has, or wrap it in jax.lax.custom_root."
)


class _Memory:
    """Results by the mark of all that they came from.

    JAX keeps traces of its own: of a user's `jax.jit`, or the body of a `scan`. They are left
    behind, with these results, by a new `era`, which begins when some code is seen to have changed.
    """

    def __init__(self) -> None:
        self.results: dict[int, object] = {}
        self.era, self.in_era = 0, jax.make_user_context(None)
        self._marks: WeakKeyDictionary[object, dict[str, int]] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def notice_changes(self, reach: Reach) -> None:
        with self._lock:
            has_changed = not reach.is_sure
            for owner, name, mark in reach.parts:
                marks = self._marks.setdefault(owner, {})
                has_changed |= marks.get(name, mark) != mark
                marks[name] = mark
            if has_changed:
                self.era += 1
                self.results.clear()

    def keep(self, mark: int, result: object) -> None:
        with self._lock:
            self.results[mark] = result
            if len(self.results) > _MOST_REMEMBERED:
                del self.results[next(iter(self.results))]


_memory = _Memory()
is_first_look = ContextVar("is_first_look", default=False)  # at which slow checks are worth while


def require_doubles() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "JAX's 64-bit mode has been turned off since lgvi turned it on, and single precision "
            'is too coarse for its solver. Call jax.config.update("jax_enable_x64", True) again, '
            "or build the model and run it within `with jax.enable_x64(True):`."
        )


def remembered(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, or its result from when all within their reach was as it is now."""
    require_doubles()
    before = Reach(function, args)
    if before.is_sure and (known := _memory.results.get(before.mark)) is not None:
        return cast(Result, known)
    _memory.notice_changes(before)
    result = function(*args)
    if before.is_sure and Reach(function, args).mark == before.mark:
        _memory.keep(before.mark, result)
    return result


@contextmanager
def afresh() -> Iterator[None]:
    """Users' code is traced within this, once `remembered` has had a look at it."""
    try:
        with _memory.in_era(_memory.era):
            yield
    except (ValueError, NotImplementedError) as error:
        if isinstance(error, InputError):
            raise
        if "lax.while_loop" in str(error):
            raise InputError(_LOOP) from None
        if "callback" not in str(error):
            raise
        place = _jaxprs.place_of_error(error)
        raise InputError(
            f"A callback to Python{place and f', {place},'} cannot be differentiated or batched, "
            "as energies and forces must be. Write it in jax.numpy, or tabulate it for "
            "jnp.interp. Or give it a derivative with jax.custom_jvp and vmap_method='sequential', "
            "at the cost of the slow jax engine."
        ) from None


def outline(tree: Tree) -> Tree:
    """With shapes in the place of floats and arrays, which are traced. The rest is structure."""
    return jax.tree.map(lambda x: _shape(*_kind(x)) if is_traced(x) else x, tree)


def is_traced(leaf: object) -> bool:
    return isinstance(leaf, _TRACED)


def _kind(leaf: float | np.ndarray | jax.Array) -> tuple[tuple[int, ...], np.dtype]:
    return ((), np.dtype(float)) if isinstance(leaf, float) else (leaf.shape, leaf.dtype)


_shape = functools.lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)


class Trace(NamedTuple):
    jaxpr: ClosedJaxpr  # of the leaves that are traced
    outputs: Tree  # their shapes
    key: Hashable
    doubts: tuple[str, ...] = ()  # for the user


def traced(name: str, function: Callable[..., Tree], *outlined: Tree) -> Trace:
    """What the function computes now. It is refused if that changes from one call to the next."""
    return remembered(_checked_trace, name, function, outlined)


def _checked_trace(name: str, function: Callable[..., Tree], outlined: Tree) -> Trace:
    before = Reach(function, outlined)
    trace, after = _trace(function, outlined), Reach(function, outlined)
    if after.draws != before.draws:
        raise InputError(f"{name} draws random numbers, and one draw would be frozen. {_PURE}")
    doubts = _single_precision(trace.jaxpr)
    if after.mark != before.mark or not after.is_sure:
        _memory.notice_changes(after)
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
        if after.is_sure and Reach(function, outlined).mark != after.mark:
            doubts.append(f"{name} keeps state, which will not change as the run goes. {_PURE}")
    return trace._replace(key=(trace.key, _unseen(trace.jaxpr, after)), doubts=tuple(doubts))


def _trace(function: Callable[..., Tree], outlined: Tree) -> Trace:
    leaves, structure = jax.tree.flatten(outlined)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def of_leaves(*values: jax.Array) -> Tree:
        given = dict(zip(places, values, strict=True))
        return function(*jax.tree.unflatten(structure, [given.get(*x) for x in enumerate(leaves)]))

    token = is_first_look.set(True)
    try:
        with waiting("tracing the model"), afresh():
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
    return Trace(jaxpr, outputs, (key, jax.tree.structure(outputs)))


def _unseen(jaxpr: ClosedJaxpr, reach: Reach) -> Hashable:
    """A key for the code that a trace refers to, but has not run."""
    if reach.has_own_derivatives:
        return reach.mark if reach.is_sure else object()
    if any("callback" in name for name in _jaxprs.primitives(jaxpr)):
        return frozenset(id(owner) for owner, _, _ in reach.parts)
    return None


def _single_precision(jaxpr: ClosedJaxpr) -> list[str]:
    for value, place in _jaxprs.narrow_constants(jaxpr):
        if (rounded := looks_rounded(value)).any():
            largest = abs(value[rounded]).max()
            return [
                f"A constant{place and f' {place},'} is {value.dtype}, so its {largest!s} may be "
                f"off by {np.spacing(largest) / 2:.1g}. Import lgvi before making any JAX array, "
                "or make it a Python float or a NumPy array of float64."
            ]
    return []
