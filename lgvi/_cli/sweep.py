"""`lgvi sweep`, and `lgvi resume` on its file."""

import argparse
import pkgutil
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from .. import checks
from .._errors import InputError
from .._figures.saving import save_picture
from .._files import with_ending
from .._results.record import Plain
from .._runs.ensembles.batches import cores
from .._runs.ensembles.serialization import explain_executor_error
from .._runs.progress import Progress
from .._scenarios import Scenario, parsed
from .._studies.members import run_members
from .._studies.opening import plot
from .._studies.reader import SweepReader
from .._studies.statistics import FIGURES, report_of
from .._studies.writer import SweepWriter
from .interruption import interruption
from .overrides import add_scenario_arguments, chosen_scenario
from .summary import as_json
from .tables import aligned

_CONNECT_SECONDS = 10
_MOST_LISTED = 5
_MIXED = (
    "the statistics mix members that stopped at until or a limit ({stopped}) with those that ran "
    "out of time ({finished}). Raise the duration, or tell them apart by status in lgvi export."
)
_UNEVEN = (
    "the members ended in different phases, which the statistics of the whole run mix. Those of "
    "final.phases.NAME are over the members that reached that phase; lgvi export has count.phases."
)


def add_commands(commands: "argparse._SubParsersAction") -> None:
    sweep = commands.add_parser("sweep", help="run the grid or Monte Carlo study in [sweep]")
    add_scenario_arguments(sweep)
    sweep.add_argument(
        "-o", "--output", metavar="FILE", help="default: NAME-sweep.nc; the plot goes beside it"
    )
    sweep.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    sweep.add_argument("--json", action="store_true", help="print the statistics as JSON")
    add_worker_arguments(sweep)
    sweep.set_defaults(command=_sweep)


def add_worker_arguments(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="a sweep's threads (default: all cores)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run a sweep on this Dask cluster")


def _sweep(options: argparse.Namespace) -> int:
    scenario, text = chosen_scenario(options)
    given = scenario.swept_values()
    members = {number: scenario.member(number, values) for number, values in enumerate(given)}
    for number in {0, len(members) - 1}:  # the others are, as they start
        members[number].rehearse()
    path = options.output or with_ending(options.scenario, "-sweep.nc").name
    if Path(path).suffix.lower() == ".png":
        raise InputError(f"{path} would be the plot's name too. Give one that ends in .nc.")
    with SweepWriter(path, overwrite=options.overwrite) as writer, _executor(options) as executor:
        units = {path: key.unit for path, key in scenario.paths().items()}
        writer.create(text, given, units, bool(scenario.phases))
        return _carry_out(members, executor, writer, path, options.json)


def resume_sweep(options: argparse.Namespace) -> int:
    for key in ("duration", "step", "tolerance"):
        if vars(options)[key] is not None:
            raise InputError(f"A sweep's {key} cannot change. Run it again with --{key}.")
    path = options.file
    with SweepWriter(path, overwrite=True) as writer, _executor(options) as executor:
        with SweepReader(path) as sweep:
            scenario = Scenario.from_table(path, parsed(path, sweep.text("scenario")).table)
            members = {
                number: scenario.member(number, values)
                for number, (values, status) in enumerate(
                    zip(sweep.given(), sweep.texts("status"), strict=True)
                )
                if status == "pending"
            }
        return _carry_out(members, executor, writer, path, options.json)


@contextmanager
def _executor(options: argparse.Namespace) -> Iterator[Executor | int]:
    if options.scheduler is None:
        yield cores() if options.workers is None else checks.count("--workers", options.workers)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'lgvi[dask]'") from None
    try:
        client = Client(options.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {options.scheduler}: {error}. Give the address that "
            "`dask scheduler` printed, such as tcp://host:8786."
        ) from None
    with client:
        try:  # a worker that cannot import lgvi would die of its first task, and leave us waiting
            for ask in (client.run_on_scheduler, client.run):
                ask(pkgutil.resolve_name, "lgvi:__version__")
        except ImportError as error:
            raise explain_executor_error(error) from None
        if not client.nthreads():
            print("lgvi: waiting, as the cluster has no workers yet", file=sys.stderr)
        yield client.get_executor(pure=False)


def _carry_out(
    members: dict[int, Scenario],
    executor: Executor | int,
    writer: SweepWriter,
    path: str,
    in_json: bool,
) -> int:
    began, count, trouble = time.perf_counter(), 0, ""
    with (
        Progress(sys.stderr.isatty(), "members", leave=False) as progress,
        interruption() as interrupted,
    ):
        try:
            try:
                for ended in run_members(members, executor, interrupted):
                    writer.add(ended)
                    if writer.commit_is_due:
                        writer.commit()
                    count += len(ended)
                    progress.update(count, len(members))
            finally:
                writer.commit()
        except InputError as error:
            trouble = f"The sweep cannot go on. {error}"
        except Exception as error:  # of the disk, or of whatever the executor stands on
            trouble = f"The sweep cannot go on: {type(error).__name__}: {error}."
    writer.settle(1.0 if interrupted.is_set() else None)
    with SweepReader(path) as sweep:
        report = report_of(sweep)
        picture = str(with_ending(path, ".png")) if sweep.sound.any() else None
    pending, failures = report["statuses"].get("pending", 0), report["failures"]
    status = (
        "failed" if trouble else "interrupted" if pending else "failed" if failures else "finished"
    )
    picture = None if pending or picture == path else picture
    report = {"status": status, "file": path, "plot": picture, **report}
    report["run_seconds"] = time.perf_counter() - began
    print(as_json(report) if in_json else _as_text(report))
    for kind, messages in (("warning", report["warnings"]), ("error", failures)):
        for number in list(messages)[:_MOST_LISTED]:
            print(f"lgvi: {kind}: member {number}: {messages[number]}", file=sys.stderr)
    if {"finished", "stopped"} <= report["statuses"].keys():
        print(f"lgvi: warning: {_MIXED.format_map(report['statuses'])}", file=sys.stderr)
    if (phases := report["statistics"].get("count.phases")) and phases["min"] < phases["max"]:
        print(f"lgvi: warning: {_UNEVEN}", file=sys.stderr)
    if pending:
        print(f"lgvi: {trouble or 'interrupted.'} To go on: lgvi resume {path}", file=sys.stderr)
    if picture:
        save_picture(plot(path), picture)
    return {"finished": 0, "failed": 1, "interrupted": 130}[status]


def _as_text(report: dict[str, Plain]) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in report["statuses"].items())
    parts = [
        f"{report['file']}: {report['members']} members ({counts}) in {report['run_seconds']:.1f} s"
    ]
    varying = {k: x for k, x in report["statistics"].items() if x["min"] != x["max"]}
    rows = [
        (name, *(f"{figures[figure]:.7g}" for figure in FIGURES))
        for name, figures in (varying or report["statistics"]).items()
    ]
    if rows:
        parts.append(aligned([("over those that finished or stopped", *FIGURES), *rows], indent=2))
    return "\n\n".join([*parts, *([report["plot"]] if report["plot"] else [])])
