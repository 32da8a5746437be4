"""Executes the run of a command: it saves and summarises it, and reports its warnings as they come."""

import errno
import sys
import warnings

import numpy as np

from .._results import RunRecord
from .._results.metadata import merge_records, prefix_phase
from .._results.reader import RunReader
from .._results.summary import Summary
from .._results.writer import RunWriter
from .._runs.execution import end_phase, run_to_end
from .._runs.phases.sequence import PhaseSequence
from .._runs.progress import Progress
from .._runs.sinks import FileSink, ProgressSink, Sink, SummarySink
from .signals import defer_signals

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def new_progress() -> Progress:
    return Progress(sys.stderr.isatty(), "steps", leave=False)


class CommandRun:
    """A run with the sinks of the command line.

    Args:
        sequence: The run, which has taken no step yet.
        writer: Its result file, if it has one.
        scenario: The text that the file is to keep.
        saved: The file as it was, if the run has been resumed from it.
    """

    def __init__(
        self,
        sequence: PhaseSequence,
        writer: RunWriter | None,
        scenario: str,
        saved: RunReader | None = None,
    ) -> None:
        self.sequence, self.writer, self.summary = sequence, writer, Summary()
        self._files = [] if writer is None else [FileSink(sequence, writer, scenario)]
        self._console = _ConsoleSink(sequence)
        if saved is not None:
            self._continue_from(saved)
        self._reports = [SummarySink(sequence, self.summary), self._console]

    def execute(self) -> RunRecord:
        """Run to the end, and return the record of the whole."""
        sequence, writer = self.sequence, self.writer
        with new_progress() as progress, defer_signals() as interrupted:
            sinks = [*self._files, *self._reports, ProgressSink(sequence, progress)]
            try:
                try:
                    run_to_end([(sequence, sinks)], interrupted)
                except KeyboardInterrupt:  # in a wait, which leaves the run as its last rows did
                    sequence.run.interrupt()
                    end_phase(sequence, sinks, interrupted)
            except OSError as error:
                if writer is None:
                    raise
                cure = "free some space" if error.errno in _NO_SPACE else "see to that"
                kept = f" It is whole up to its last checkpoint: {cure}, then use lgvi resume."
                cause = f"{writer.path} cannot be written: {error.strerror or error}."
                sequence.run.fail(cause + kept * writer.has_checkpoint)
                end_phase(sequence, self._reports, interrupted)
        return merge_records(self._console.records)

    def _continue_from(self, saved: RunReader) -> None:
        """Summarise what the file holds from before its checkpoint, and write on from there."""
        (*earlier, (_, last)), run, summary = saved.phases.items(), self.sequence.run, self.summary
        for (name, part), phase in zip(earlier, self.sequence.phases, strict=False):
            summary.begin(name, phase.system.model.group)
            for samples in part.blocks():
                summary.add(samples)
            summary.add_events(part.occurrences())
            summary.end(part.record.reason)
            self._console.records[name] = part.record
        summary.begin(self.sequence.name, run.system.model.group)
        kept = 0
        for samples in map(run.continue_samples, last.blocks()):
            summary.add(samples)
            kept += len(samples.t)
        events = {name: run.continue_samples(x) for name, x in last.occurrences().items()}
        summary.add_events(events)
        assert self.writer is not None
        self.writer.resume_from(kept, {name: len(samples.t) for name, samples in events.items()})


class _ConsoleSink(Sink):
    """Prints each warning as it comes, and keeps the record of each phase for the last report."""

    def __init__(self, sequence: PhaseSequence) -> None:
        self.records: dict[str, RunRecord] = {}
        self._notices_told = 0
        super().__init__(sequence)

    def begin_phase(self) -> None:
        for notice in self._sequence.notices[self._notices_told :]:
            warnings.warn(notice, stacklevel=1)
        self._notices_told, self._warnings_told = len(self._sequence.notices), 0

    def add(self, rows: np.ndarray) -> None:
        found = self._sequence.run.warnings
        for warning in found[self._warnings_told :]:
            print(f"lgvi: warning: {prefix_phase(self._sequence.name, warning)}", file=sys.stderr)
        self._warnings_told = len(found)

    def end_phase(self, is_last: bool) -> None:
        self.records[self._sequence.name] = self._sequence.run.record()
