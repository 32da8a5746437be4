"""Runs the members of a sweep. Each travels as its scenario, which is plain data."""

import threading
import warnings
from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from contextlib import closing

import jax

from .._errors import InputError
from .._results.summary import Summary
from .._runs.ensembles.batches import in_batches
from .._runs.ensembles.serialization import worker_load_error
from .._runs.execution import run_to_end
from .._runs.sinks import MemorySink, SummarySink
from .._scenarios import Scenario
from .writer import MemberResult

Members = dict[int, Scenario]  # by number


def run_members(
    members: Members, executor: Executor | int, interrupted: threading.Event
) -> Iterator[dict[int, MemberResult]]:
    """Yield the results of members by number, as their batches end."""
    notices = {""}
    with closing(in_batches(_run_batch, members, _kind, executor, interrupted)) as batches:
        for ended in batches:
            yield ended
            for notice in sorted({member.notice for member in ended.values()} - notices):
                notices.add(notice)
                warnings.warn(notice, stacklevel=1)


def _kind(member: Scenario) -> Hashable:
    """Return a key that is equal for members that differ only in data, and so share a kernel."""
    return jax.tree.structure(member.systems()), *(setting.engine for setting in member.settings)


def _run_batch(
    members: list[Scenario], lanes: int, interrupted: threading.Event | None
) -> list[MemberResult]:
    """Run members of one kind side by side, on a thread or a worker, and return their results."""
    try:
        members[0].systems()  # the sender could, so a failure is the worker's and not the member's
    except InputError as error:
        raise worker_load_error(error) from None
    ended, jobs = {}, {}
    for i, member in enumerate(members):
        try:
            sequence = member.start(lanes=lanes)
            memory = MemorySink(sequence, max_samples=member.sweep.setting("history"))
            jobs[i] = sequence, (memory, SummarySink(sequence, Summary()))
        except InputError as error:
            ended[i] = MemberResult("failed", str(error))
    run_to_end(list(jobs.values()), interrupted)
    for i, (sequence, (memory, summarizer)) in jobs.items():
        run, report = memory.trajectory(), summarizer.summary.report()
        warning, notice = "\n".join(run.warnings), "".join(sequence.notices[:1])
        ended[i] = MemberResult(run.status, run.reason, warning, run, report, notice)
    return [ended[i] for i in range(len(members))]
