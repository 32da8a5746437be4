"""Runs the members of a sweep. Each travels as its scenario, which is plain data."""

import threading
import warnings
from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from contextlib import closing

import jax

from .._errors import InputError
from .._results.summary import Summary
from .._runs.collector import Collector
from .._runs.ensembles.batches import in_batches
from .._runs.ensembles.parcels import unloadable
from .._runs.pacing import blocks
from .._scenarios import Scenario
from .writer import Ended


def run_members(
    members: dict[int, Scenario], executor: Executor | int, interrupted: threading.Event
) -> Iterator[dict[int, Ended]]:
    notices = {""}
    with closing(in_batches(_run_batch, members, _kind, executor, interrupted)) as batches:
        for ended in batches:
            yield ended
            for notice in sorted({member.notice for member in ended.values()} - notices):
                notices.add(notice)
                warnings.warn(notice, stacklevel=1)


def _kind(member: Scenario) -> Hashable:
    """Members share machine code if they differ in nothing but numbers that are data."""
    return jax.tree.structure(member.system()), member.sections["run"].get("engine")


def _run_batch(
    members: list[Scenario], lanes: int, interrupted: threading.Event | None
) -> list[Ended]:
    try:
        members[0].system()  # the sender could, so a failure is the worker's and not the member's
    except InputError as error:
        raise unloadable(error) from None
    ended, runs, collectors = {}, {}, []
    for i, member in enumerate(members):
        try:
            run = member.start(lanes=lanes)
            collectors.append(Collector(run, most=member.sweep.setting("history")))
            runs[i] = run
        except InputError as error:
            ended[i] = Ended("failed", str(error))
    going = list(runs.values())
    summaries = [Summary(run.inputs.system.model.group) for run in going]
    for run, summary in zip(going, summaries, strict=True):
        summary.add(run.latest)
    for k, rows in blocks(going, interrupted):
        collectors[k].add(rows)
        summaries[k].add(going[k].samples(going[k].saved(rows)))
    for (i, run), collector, summary in zip(runs.items(), collectors, summaries, strict=True):
        summary.add(run.latest)
        ended[i] = Ended(
            run.status,
            run.reason,
            "\n".join(run.warnings),
            collector.trajectory(),
            summary.report(),
            run.notice,
        )
    return [ended[i] for i in range(len(members))]
