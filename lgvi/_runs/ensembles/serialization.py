"""Serialises a task for a worker in another process, and says why if it cannot run there."""

import copyreg
import dataclasses
import os
import pickle
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

from jax._src import xla_bridge

from ..._errors import InputError

Result = TypeVar("Result")

_SPAWN = (
    "This worker was forked from a process in which JAX had started, and JAX would hang in it. "
    "Spawn the workers: ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), "
    "under `if __name__ == '__main__':`. Or leave executor out, to run on all cores in threads."
)
_SAME_PACKAGES = (
    "A cluster's scheduler needs lgvi, and each worker needs the same lgvi, plugins and modules of "
    "your own as this process. Install them there."
)
_sent: weakref.WeakValueDictionary[str, "Task[object]"] = weakref.WeakValueDictionary()
_jax_had_started = _was_forked_with_jax = False


class Task(Generic[Result]):
    """Wraps some work, so that no executor looks into it. It is serialised only if it is sent."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work, self._payload = work, b""
        self._name = uuid.uuid4().hex  # Dask would take tasks with equal contents for one
        self.refusal: InputError | None = None

    def __call__(self) -> Result:
        return self._work()

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """Send a call that needs only the standard library until it is made.

        A Dask worker that cannot load a message dies without an answer, but it reports an error in
        a call.
        """
        try:
            self._payload = self._payload or _serialize(self._work)
        except InputError as error:
            self.refusal = error  # an executor may wrap it in an error of its own
            raise
        _sent[self._name] = self  # type: ignore[assignment]
        call = _SerializedTask(self._name, os.getpid(), self._payload)
        return partial, (pickle.loads, pickle.dumps(call))


@dataclasses.dataclass(repr=False)
class _SerializedTask:
    """A task in transit. To unpickle it is to run it, so a failure comes back as its error."""

    name: str
    sender: int
    content: bytes

    def __reduce__(self) -> tuple[Callable[..., object], tuple[str, int, bytes]]:
        return _run_serialized, (self.name, self.sender, self.content)


def _run_serialized(name: str, sender: int, content: bytes) -> object:
    if sender == os.getpid() and (task := _sent.get(name)):
        return task()  # loading in the sender would replace the methods of a script's classes
    if _was_forked_with_jax:
        raise InputError(_SPAWN)
    try:
        work = pickle.loads(content)
    except (ImportError, AttributeError) as error:
        raise worker_load_error(error) from None
    return work()


def _serialize(work: Callable[[], object]) -> bytes:
    """Pickle the work. Lambdas, and what a script or a notebook defines, go by value."""
    import cloudpickle

    try:
        return cloudpickle.dumps(work)
    except Exception as error:
        with suppress(Exception):  # by name, which serves a worker that imports the script
            return pickle.dumps(work)
        raise InputError(
            f"The model or an option cannot be sent to another process: {error}. Define "
            "what uses that object in a module that the workers can import, or leave executor out."
        ) from None


def worker_load_error(error: BaseException) -> InputError:
    return InputError(f"A worker cannot load its task: {str(error).rstrip('.')}. {_SAME_PACKAGES}")


def explain_executor_error(error: BaseException) -> BaseException:
    """Return a clearer error in the place of an executor's, if its cause is known."""
    if isinstance(error, InputError):
        return error
    if "No module named 'lgvi" in f"{error} {error.__cause__}":
        return InputError(f"The cluster cannot import lgvi. {_SAME_PACKAGES}")
    if isinstance(error, ImportError) or _run_serialized.__name__ in str(error):  # another release
        return worker_load_error(error)
    return error


def _note_whether_jax_has_started() -> None:
    """JAX has no public way to ask without starting it. If this one goes, forks are refused."""
    global _jax_had_started
    _jax_had_started = getattr(xla_bridge, "backends_are_initialized", lambda: True)()


def _note_fork() -> None:
    global _was_forked_with_jax
    _was_forked_with_jax = _jax_had_started


if hasattr(os, "register_at_fork"):  # JAX is asked in the parent, since its answer takes a lock
    os.register_at_fork(before=_note_whether_jax_has_started, after_in_child=_note_fork)

# A class that goes by value takes its fields along, and those know this marker by its identity.
if pickle.loads(pickle.dumps(dataclasses.MISSING)) is not dataclasses.MISSING:
    copyreg.pickle(type(dataclasses.MISSING), lambda _: "MISSING")
