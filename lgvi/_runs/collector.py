"""Gathers the samples of a run in memory."""

from collections.abc import Sequence

import numpy as np

from .._engines.sample import STEPS, Sample, joined
from .._errors import InputError
from .._results import Trajectory
from .._results.reader import MAX_BYTES_IN_MEMORY
from .._results.trajectory import trajectory_of
from .run import ActiveRun

_TOO_MANY = (
    f"The saved states would take over {MAX_BYTES_IN_MEMORY // 2**30} GiB of memory. "
    "Raise save_every, or write to a file with: lgvi run SCENARIO --output FILE"
)


class Collector:
    """It keeps one saved state in `every`, and the last, in one of so many `shares` of memory."""

    def __init__(
        self, run: ActiveRun, earlier: Sequence[Sample] = (), *, every: int = 1, shares: int = 1
    ) -> None:
        self._run, self._earlier, self._spacing = run, earlier, every * run.inputs.clock.save_every
        self._room = MAX_BYTES_IN_MEMORY // (8 * run.engine.sample.size * shares)
        if run.grid.total_samples > every * self._room and run.inputs.until is None:
            raise InputError(_TOO_MANY)
        self._blocks: list[np.ndarray] = []
        self._snapshot = run.snapshot

    def add(self, rows: np.ndarray) -> None:
        self._blocks.append(rows[rows[:, STEPS] % self._spacing == 0])
        self._room -= len(self._blocks[-1])
        if self._room < 0:
            self._run.fail(_TOO_MANY)
        self._snapshot = self._run.snapshot  # in one statement, as Ctrl-C may come at any point

    def trajectory(self) -> Trajectory:
        """Up to the last `add`."""
        last = self._snapshot.row
        rows = [rows[: np.searchsorted(rows[:, STEPS], last[0, STEPS])] for rows in self._blocks]
        samples = self._run.samples(np.concatenate([*rows, last]))
        samples = joined([*self._earlier, samples]) if self._earlier else samples
        return trajectory_of(samples, self._run.record(snapshot=self._snapshot))
