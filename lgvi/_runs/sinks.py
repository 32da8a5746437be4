"""Gathers the samples of a run in memory."""

import math

import numpy as np

from .._errors import InputError
from .._results import Trajectory
from .._results.reader import MAX_BYTES_IN_MEMORY
from .._results.trajectory import occurrences_of, samples_of, trajectory_of
from .._stepping.sample import STEPS, Sample, concatenate_samples
from .run import ActiveRun

_TOO_MANY = (
    f"The saved states would take over {MAX_BYTES_IN_MEMORY // 2**30} GiB of memory. "
    "Raise save_every, or write to a file with: lgvi run SCENARIO --output FILE"
)


class Collector:
    """It keeps about `most` saved states, and the last, in one of so many `shares` of memory."""

    def __init__(
        self,
        run: ActiveRun,
        earlier: Trajectory | None = None,
        *,
        most: float = math.inf,
        shares: int = 1,
        may_refuse: bool = True,
    ) -> None:
        self._run, self._most, total = run, most, run.grid.total_samples or 0
        self._earlier = run.earlier(samples_of(earlier)) if earlier else None
        named = occurrences_of(earlier) if earlier else {}
        self._earlier_events = {name: run.earlier(x) for name, x in named.items()}
        self._every, self._count = max(math.ceil(total / most), 1), 0
        self._room = MAX_BYTES_IN_MEMORY // (8 * run.engine.width * shares)
        may_stop = any(x.stops for x in run.inputs.plan.triggers if not x.is_limit)
        if total > self._every * self._room and may_refuse and not may_stop:
            raise InputError(_TOO_MANY)
        none = np.empty((0, run.engine.width))
        self._blocks, self._events, self._snapshot = [none], [none], run.snapshot

    def add(self, rows: np.ndarray) -> None:
        saved, eventful = self._run.saved(rows), self._run.eventful(rows)
        kept = saved[-self._count % self._every :: self._every]
        self._blocks.append(kept if self._every == 1 else kept.copy())
        self._count, self._room = self._count + len(saved), self._room - len(kept) - len(eventful)
        while self._count > 2 * self._most * self._every:  # where their number was not known
            self._blocks, self._every = [np.concatenate(self._blocks)[::2]], 2 * self._every
        self._events.append(eventful)
        if self._room < 0:
            self._run.fail(_TOO_MANY)
        self._snapshot = self._run.snapshot  # in one statement, as Ctrl-C may come at any point

    def trajectory(self) -> Trajectory:
        """Up to the last `add`."""
        run, last = self._run, self._snapshot.row
        rows = [rows[: np.searchsorted(rows[:, STEPS], last[0, STEPS])] for rows in self._blocks]
        samples = run.samples(np.concatenate([*rows, last[: self._snapshot.is_wanted]]))
        events = run.occurrences(np.concatenate(self._events))
        return trajectory_of(
            _after(self._earlier, samples),
            run.record(snapshot=self._snapshot),
            {name: _after(self._earlier_events.get(name), x) for name, x in events.items()},
        )


def _after(earlier: Sample | None, samples: Sample) -> Sample:
    return samples if earlier is None else concatenate_samples([earlier, samples])
