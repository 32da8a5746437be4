"""Drives runs in chunks of steps, side by side where their engine has lanes."""

import math
import threading
import time
from collections.abc import Iterator, Sequence

import numpy as np

from .run import ActiveRun

_CHUNK_SECONDS = 0.1  # how often control comes back to Python, for progress and Ctrl-C
_FIRST_CHUNK_SECONDS = 0.02  # at the engine's last pace, which was that of another problem
_SHORTEST_CHUNK = 8


def blocks(
    runs: Sequence[ActiveRun], interrupted: threading.Event | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Give a run's number with the rows of its next samples. Its last come once it has ended."""
    for engine in dict.fromkeys(run.engine for run in runs):
        numbers = [i for i, run in enumerate(runs) if run.engine is engine]
        for first in range(0, len(numbers), engine.lanes):
            together = {i: runs[i] for i in numbers[first : first + engine.lanes]}
            yield from _side_by_side(together, interrupted or threading.Event())


def _side_by_side(
    runs: dict[int, ActiveRun], interrupted: threading.Event
) -> Iterator[tuple[int, np.ndarray]]:
    engine = next(iter(runs.values())).engine
    chunk = max(_SHORTEST_CHUNK, _FIRST_CHUNK_SECONDS * engine.steps_per_second)
    for i, run in runs.items():
        yield i, run.begin()
    while runs := {i: run for i, run in runs.items() if run.status == "running"}:
        if interrupted.is_set():
            for i, run in runs.items():
                run.interrupt()
                yield i, np.empty((0, engine.width))
            return
        count, began = math.ceil(chunk), time.perf_counter()
        calls = {i: call for i, run in runs.items() if (call := run.call_for(count))}
        reached = dict(zip(calls, engine.together(list(calls.values())), strict=True))
        taken = max((int(reached[i][0].steps) - runs[i].steps for i in calls), default=0)
        if taken:
            engine.steps_per_second = taken / (time.perf_counter() - began + 1e-9)
            chunk = max(2, min(16 * chunk, _CHUNK_SECONDS * engine.steps_per_second))
        for i, run in runs.items():
            yield i, run.advance(count, reached.get(i))
