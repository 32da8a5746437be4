"""Carries out a command's run, phase by phase: it saves it as it goes, and sums it up."""

import errno
import sys
import threading
import time
import warnings

from .._results import Record
from .._results.reader import Reader
from .._results.record import of_phase, whole_record
from .._results.summary import Summary
from .._results.writer import Writer
from .._runs.execution import blocks
from .._runs.phases.sequence import Relay
from .._runs.progress import Progress
from .interruption import interruption

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def new_progress() -> Progress:
    return Progress(sys.stderr.isatty(), "steps", leave=False)


class Outing:
    def __init__(self, relay: Relay, writer: Writer | None, scenario: str) -> None:
        self.relay, self.writer, self.summary, self._scenario = relay, writer, Summary(), scenario
        self.compile_seconds = 0.0  # of the later phases
        self._ended: dict[str, Record] = {}
        self._notices = {""}
        self._begin()

    def _begin(self) -> None:
        """A phase, or a plain run."""
        self._run, self._phase = self.relay.run, self.relay.name
        self.summary.begin(self._phase, self._run.inputs.system.model.group)
        if self.writer is not None:
            self.writer.begin(self._phase)

    def take_up(self, reader: Reader) -> None:
        """What the file holds from before the checkpoint of a run that has been resumed."""
        *earlier, (_, last) = reader.parts.items()
        for (name, part), phase in zip(earlier, self.relay.phases, strict=False):
            self.summary.begin(name, phase.system.model.group)
            for samples in part.blocks():
                self.summary.add(samples)
            self.summary.add_events(part.occurrences())
            self.summary.end(part.record.reason)
            self._ended[name] = part.record
        self._begin()
        kept, run = 0, self._run
        for samples in map(run.earlier, last.blocks()):
            self.summary.add(samples)
            kept += len(samples.t)
        self.summary.add_events(
            events := {k: run.earlier(x) for k, x in last.occurrences().items()}
        )
        assert self.writer is not None
        self.writer.go_on_from(kept, {name: len(samples.t) for name, samples in events.items()})

    def carry_out(self) -> Record:
        """Give the record of the whole."""
        with new_progress() as progress, interruption() as interrupted:
            try:
                while self._goes_on_after_a_phase(progress, interrupted):
                    self._begin()
                    progress.restart()
            except OSError as error:
                if self.writer is None:
                    raise
                cure = "free some space" if error.errno in _NO_SPACE else "see to that"
                kept = f" It is whole up to its last checkpoint: {cure}, then use lgvi resume."
                cause = f"{self.writer.path} cannot be written: {error.strerror or error}."
                self._run.fail(cause + kept * self.writer.has_checkpoint)
                self._end()
        return whole_record(self._ended)

    def _goes_on_after_a_phase(self, progress: Progress, interrupted: threading.Event) -> bool:
        """A phase's end is published with the next one's start, so no file ends between them."""
        run, writer, goes_on = self._run, self.writer, False
        if run.notice not in self._notices:
            self._notices.add(run.notice)
            warnings.warn(run.notice, stacklevel=1)
        self.summary.add(run.latest)
        try:
            self._step_through(progress, interrupted)
            began = time.perf_counter()
            goes_on = self.relay.hand_over(interrupted)
            self.compile_seconds += time.perf_counter() - began
        except KeyboardInterrupt:  # in a wait, which leaves the run as it was after its last rows
            run.interrupt()
        if writer is not None:
            (writer.flush if goes_on else writer.commit)(run.record(self._scenario), run.unsaved)
        self._end()
        return goes_on

    def _step_through(self, progress: Progress, interrupted: threading.Event) -> None:
        run, writer, warned = self._run, self.writer, 0
        for _, rows in blocks([run], interrupted):
            self.summary.add(samples := run.samples(run.saved(rows)))
            self.summary.add_events(events := run.occurrences(rows))
            if writer is not None:
                writer.append_events(events)
                writer.append(samples, record := run.record(self._scenario))
                if writer.commit_is_due and run.status == "running":
                    writer.commit(record, run.unsaved)
            for warning in run.warnings[warned:]:
                print(f"lgvi: warning: {of_phase(self._phase, warning)}", file=sys.stderr)
            warned = len(run.warnings)
            if run.status != "failed":
                progress.update(*run.progress)

    def _end(self) -> None:
        self.summary.add(self._run.latest)
        self.summary.end(self._run.reason)
        self._ended[self._phase] = self._run.record()
