"""`lgvi run` and `lgvi resume`."""

import argparse
import errno
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from .._errors import InputError
from .._plugins.registry import entries, model_names
from .._results import Record
from .._results.reader import Reader
from .._results.summary import Summary
from .._results.writer import Writer
from .._runs.pacing import blocks
from .._runs.problem import plain
from .._runs.progress import Progress
from .._runs.resuming import standstill
from .._runs.run import ActiveRun
from .._runs.starting import Options
from .._scenarios import Scenario, parsed
from .._scenarios.keys import RUN_KEYS
from .._studies.reader import is_sweep
from .interruption import interruption
from .overrides import add_scenario_arguments, chosen_scenario, value_of
from .summary import as_json, as_text
from .sweep import add_worker_arguments, resume_sweep

_EXIT_STATUS = {"finished": 0, "stopped": 0, "failed": 1, "interrupted": 130}
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def add_commands(commands: "argparse._SubParsersAction") -> None:
    run = commands.add_parser("run", help="run a scenario")
    add_scenario_arguments(run)
    run.add_argument("-o", "--output", metavar="FILE", help="save the run as it goes, as NetCDF")
    run.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    run.set_defaults(command=_run)
    resume = commands.add_parser("resume", help="go on with a saved run or sweep, in the same file")
    resume.add_argument("file", help="a result file")
    resume.add_argument(
        "--duration", metavar="TOTAL", help="seconds from the start of the whole run"
    )
    resume.add_argument("--step", metavar="SECONDS", help="a new step from here on, or auto")
    resume.add_argument("--tolerance", help="a new tolerance from here on")
    add_worker_arguments(resume)
    resume.set_defaults(command=_resume)
    for command in (run, resume):
        command.add_argument("--json", action="store_true", help="print the summary as JSON")


def _run(options: argparse.Namespace) -> int:
    scenario, text = chosen_scenario(options)
    with ExitStack() as stack:
        writer = None
        if options.output is not None:
            writer = stack.enter_context(Writer(options.output, overwrite=options.overwrite))
        run, seconds = _compiled(scenario.start)
        summary = Summary(run.inputs.system.model.group)
        return _carry_out(run, summary, writer, text, scenario.name, seconds, options.json)


def _resume(options: argparse.Namespace) -> int:
    if is_sweep(options.file):
        return resume_sweep(options)
    if options.workers is not None or options.scheduler is not None:
        raise InputError(
            f"{options.file} is a single run, so it takes no --workers or --scheduler."
        )
    flags = {key: vars(options)[key] for key in ("duration", "step", "tolerance")}
    changes = Options(
        **{k: RUN_KEYS[k].converted(f"--{k}", value_of(x)) for k, x in flags.items() if x}
    )
    Reader(options.file).close()  # a file that is no result gets its own message
    with Writer(options.file, overwrite=True) as writer:
        with Reader(options.file) as reader:
            scenario = _scenario_of(options.file, reader.record)
            run, seconds = _compiled(lambda: scenario.resume(reader.record, changes))
            summary, kept = Summary(run.inputs.system.model.group), 0
            for samples in reader.blocks():
                summary.add(earlier := run.earlier(samples))
                kept += len(earlier.t)
            events = {name: run.earlier(x) for name, x in reader.occurrences().items()}
        summary.add_events(events)
        writer.go_on_from(kept, {name: len(samples.t) for name, samples in events.items()})
        text = reader.record.scenario
        status = _carry_out(run, summary, writer, text, options.file, seconds, options.json)
    if why := standstill(run, reader.record):
        print(f"lgvi: no step was taken. {why}", file=sys.stderr)
    return status


def _scenario_of(name: str, record: Record) -> Scenario:
    """The one in the file. A run saved from Python has none, but may need only registered parts."""
    if record.scenario:
        return Scenario.from_table(name, parsed(name, record.scenario).table)
    problem = record.problem
    models = model_names(problem["model"]["classes"][0])
    rules = [entry.name for entry in entries("rule") if plain(entry.value) == problem["rule"]]
    if not models or not rules or problem["forces"] or problem["until"] or problem.get("events"):
        raise InputError(
            f"{name} was run from Python, with a model, rule, force, event or until that no plugin "
            "names. A result holds no code, so go on in Python: "
            "lgvi.resume(lgvi.load(path), model, ...)."
        )
    fields = {key: value for key, value in problem["model"]["fields"].items() if value is not None}
    return Scenario.from_table(
        name, {"model": models[0], "parameters": fields, "run": {"rule": rules[0]}}
    )


def _progress() -> Progress:
    return Progress(sys.stderr.isatty(), "steps", leave=False)


def _compiled(start: Callable[[], ActiveRun]) -> tuple[ActiveRun, float]:
    with _progress():
        began = time.perf_counter()
        return start(), time.perf_counter() - began


def _until_interrupted(run: ActiveRun, interrupted: threading.Event) -> Iterator[np.ndarray]:
    try:
        for _, rows in blocks([run], interrupted):
            yield rows
    except KeyboardInterrupt:  # in a wait, which leaves the run as it was after its last rows
        run.status = "interrupted"
        yield np.empty((0, run.engine.width))


def _carry_out(
    run: ActiveRun,
    summary: Summary,
    writer: Writer | None,
    scenario: str,
    name: str,
    compile_seconds: float,
    in_json: bool,
) -> int:
    if run.notice:
        warnings.warn(run.notice, stacklevel=1)
    began, warned = time.perf_counter(), 0
    summary.add(run.latest)
    with _progress() as progress, interruption() as interrupted:
        try:
            for rows in _until_interrupted(run, interrupted):
                summary.add(samples := run.samples(run.saved(rows)))
                summary.add_events(events := run.occurrences(rows))
                if writer is not None:
                    writer.append_events(events)
                    writer.append(samples, record := run.record(scenario))
                    if writer.commit_is_due or run.status != "running":
                        writer.commit(record, run.unsaved)
                for warning in run.warnings[warned:]:
                    print(f"lgvi: warning: {warning}", file=sys.stderr)
                warned = len(run.warnings)
                if run.status != "failed":
                    progress.update(run.steps, run.expected_steps, run.t)
        except OSError as error:
            if writer is None:
                raise
            cure = "free some space" if error.errno in _NO_SPACE else "see to that"
            kept = f" It is whole up to its last checkpoint: {cure}, then use lgvi resume."
            cause = f"{writer.path} cannot be written: {error.strerror or error}."
            run.fail(cause + kept * writer.has_checkpoint)
    summary.add(run.latest)
    report = summary.report(
        status=run.status,
        reason=run.reason,
        warnings=run.warnings,
        engine=run.engine.name,
        compile_seconds=compile_seconds,
        run_seconds=time.perf_counter() - began,
    )
    print(as_json(report) if in_json else as_text(name, report))
    if run.status == "failed":
        print(f"lgvi: error: {run.reason}", file=sys.stderr)
    elif run.status == "interrupted" and writer is not None:
        print(f"lgvi: interrupted. To go on: lgvi resume {writer.path}", file=sys.stderr)
    return _EXIT_STATUS[run.status]
