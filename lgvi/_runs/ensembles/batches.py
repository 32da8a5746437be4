"""Spreads the members of an ensemble over threads, or over any executor."""

import threading
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from ... import _compiler
from .serialization import Task, explain_executor_error

Member = TypeVar("Member")
Result = TypeVar("Result")
Work = Callable[[list[Member], int, threading.Event | None], Sequence[Result]]

_BATCH = 8  # members of one task: the most lanes that a processor has
_MIN_IN_LANES = 3  # a step in lanes costs about two without
_POLL_SECONDS = 0.05


def cores() -> int:
    """Return how many cores this process may use, within its affinity and a container's quota."""
    import joblib

    return joblib.cpu_count()


def _in_lanes(
    work: Work[Member, Result],
    members: list[Member],
    share_lanes: bool,
    interrupted: threading.Event | None,
) -> Sequence[Result]:
    """Do the work with the lanes of the worker's processor, which only the worker knows."""
    return work(members, _compiler.processor().lanes if share_lanes else 1, interrupted)


def _submit(pool: Executor, task: Task[Result]) -> Future[Result]:
    try:
        return pool.submit(task)
    except Exception:
        if task.refusal is None:
            raise
        raise task.refusal from None


def in_batches(
    work: Work[Member, Result],
    members: dict[int, Member],
    kind: Callable[[Member], Hashable],
    executor: Executor | int,
    interrupted: threading.Event,
) -> Generator[dict[int, Result], None, None]:
    """Yield `work(members, lanes, interrupted)` by member, as batches end; and {} while none does.

    Members of one kind can share lanes. An `executor` that is a number is that many threads. Once
    interrupted, batches that have not ended are abandoned, and those threads stop at once.
    """
    kinds: dict[Hashable, list[int]] = {}
    for number, member in members.items():
        kinds.setdefault(kind(member), []).append(number)
    pool = ThreadPoolExecutor(executor) if isinstance(executor, int) else executor
    cancelled = None if pool is executor else threading.Event()
    pending: dict[Future[Sequence[Result]], list[int]] = {}
    done: SimpleQueue[Future[Sequence[Result]]] = SimpleQueue()
    failures: list[Future[Sequence[Result]]] = []
    tasks: list[Task[Sequence[Result]]] = []  # kept, for an executor that runs them in this process
    try:
        for numbers in kinds.values():
            for first in range(0, len(numbers), _BATCH):
                batch, in_lanes = numbers[first : first + _BATCH], len(numbers) >= _MIN_IN_LANES
                job = partial(_in_lanes, work, [members[i] for i in batch], in_lanes, cancelled)
                tasks.append(Task(job))
                pending[future := _submit(pool, tasks[-1])] = batch
                future.add_done_callback(done.put)
        while pending and not ((failures or interrupted.is_set()) and done.empty()):
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except Empty:
                yield {}
                continue
            batch = pending.pop(future)
            if future.cancelled() or future.exception():
                failures.append(future)  # what has ended meanwhile is handed over first
            else:
                yield dict(zip(batch, future.result(), strict=True))
        for future in failures:
            raise explain_executor_error(future.exception() or CancelledError())
    finally:
        for future in pending:
            future.cancel()
        if cancelled is not None:
            cancelled.set()
            pool.shutdown(wait=False)
