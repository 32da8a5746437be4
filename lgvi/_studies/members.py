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
from .._runs.execution import blocks
from .._runs.phases.collector import RelayCollector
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
    return jax.tree.structure(member.systems()), *(setting.engine for setting in member.settings)


def _run_batch(
    members: list[Scenario], lanes: int, interrupted: threading.Event | None
) -> list[Ended]:
    try:
        members[0].systems()  # the sender could, so a failure is the worker's and not the member's
    except InputError as error:
        raise worker_load_error(error) from None
    ended, going = {}, {}
    for i, member in enumerate(members):
        try:
            relay = member.start(lanes=lanes)
            going[i] = RelayCollector(relay, most=member.sweep.setting("history")), Summary()
        except InputError as error:
            ended[i] = Ended("failed", str(error))
    notices = dict.fromkeys(going, "")
    while going:
        _run_a_phase(list(going.values()), interrupted)
        for i, (collector, summary) in list(going.items()):
            notices[i] = notices[i] or collector.relay.run.notice
            if not collector.hand_over(interrupted):
                run, report = collector.trajectory(), summary.report()
                said = "\n".join(run.warnings)
                ended[i] = Ended(run.status, run.reason, said, run, report, notices[i])
                del going[i]
    return [ended[i] for i in range(len(members))]


def _run_a_phase(
    members: list[tuple[RelayCollector, Summary]], interrupted: threading.Event | None
) -> None:
    """Side by side. A plain run has but one."""
    runs = [collector.relay.run for collector, _ in members]
    for run, (collector, summary) in zip(runs, members, strict=True):
        summary.begin(collector.relay.name, run.inputs.system.model.group)
        summary.add(run.latest)
    for k, rows in blocks(runs, interrupted):
        collector, summary = members[k]
        collector.add(rows)
        summary.add(runs[k].samples(runs[k].saved(rows)))
    for run, (_, summary) in zip(runs, members, strict=True):
        summary.add(run.latest)
        summary.end(run.reason)
