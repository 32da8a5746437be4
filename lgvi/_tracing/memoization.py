"""The one judge of whether what came of a user's code may be used again."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import jax

from .._errors import InputError
from .._inputs.numbers import require_doubles
from . import jaxprs
from .reach import Reach

Result = TypeVar("Result")

_MOST_REMEMBERED = 512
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
notice_changes = _memory.notice_changes
is_first_look = ContextVar("is_first_look", default=False)  # at which slow checks are worth while


def memoized_call(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, or its result from when all within their reach was as it is now."""
    require_doubles()
    before = Reach(function, args)
    if before.is_sure and (known := _memory.results.get(before.mark)) is not None:
        return cast(Result, known)
    notice_changes(before)
    result = function(*args)
    if before.is_sure and Reach(function, args).mark == before.mark:
        _memory.keep(before.mark, result)
    return result


def is_tracing_a_model() -> bool:
    return _memory.in_era.value is not None


@contextmanager
def tracing_user_code() -> Iterator[None]:
    """Users' code is traced within this, once `memoized_call` has had a look at it."""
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
        place = jaxprs.place_of_error(error)
        raise InputError(
            f"A callback to Python{place and f', {place},'} cannot be differentiated or batched, "
            "as energies and forces must be. Write it in jax.numpy, or tabulate it for "
            "jnp.interp. Or give it a derivative with jax.custom_jvp and vmap_method='sequential', "
            "at the cost of the slow jax engine."
        ) from None
