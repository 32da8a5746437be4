"""The commands `lgvi run` and `lgvi resume`."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

from .._errors import InputError
from .._plugins.registry import entries, model_names
from .._results.reader import RunReader
from .._results.writer import RunWriter
from .._runs.phases.sequence import PhaseSequence
from .._runs.problem import to_plain_data
from .._runs.starting import RunOptions
from .._scenarios import Scenario, parse_source, render_toml
from .._scenarios.keys import RUN_KEYS
from .._studies.reader import is_sweep
from .command_run import CommandRun, new_progress
from .overrides import add_scenario_arguments, load_scenario, parse_value
from .summary import format_json, format_summary
from .sweep import add_worker_arguments, resume_sweep

_EXIT_STATUS = {"finished": 0, "stopped": 0, "failed": 1, "interrupted": 130}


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
    scenario, text = load_scenario(options)
    with ExitStack() as stack:
        writer = None
        if options.output is not None:
            writer = stack.enter_context(RunWriter(options.output, overwrite=options.overwrite))
        sequence, seconds = _timed_start(scenario.start)
        return _execute_and_report(
            CommandRun(sequence, writer, text), scenario.name, seconds, options.json
        )


def _resume(options: argparse.Namespace) -> int:
    if is_sweep(options.file):
        return resume_sweep(options)
    if options.workers is not None or options.scheduler is not None:
        raise InputError(
            f"{options.file} is a single run, so it takes no --workers or --scheduler."
        )
    flags = {key: vars(options)[key] for key in ("duration", "step", "tolerance")}
    changes = RunOptions(
        **{k: RUN_KEYS[k].convert(f"--{k}", parse_value(x)) for k, x in flags.items() if x}
    )
    RunReader(options.file).close()  # a file that is no result gets its own message
    with RunWriter(options.file, overwrite=True) as writer:
        with RunReader(options.file) as reader:
            records = {name: part.record for name, part in reader.phases.items()}
            scenario, text = _scenario_of(options.file, reader), reader.record.scenario
            *_, phase = records
            if phase and changes != RunOptions():
                text = render_toml(scenario := scenario.changed(phase, changes), text)
            sequence, seconds = _timed_start(lambda: scenario.resume(records, changes))
            command = CommandRun(sequence, writer, text, reader)
        status = _execute_and_report(command, options.file, seconds, options.json)
    if why := sequence.why_no_progress(phase, records[phase]):
        print(f"lgvi: no step was taken. {why}", file=sys.stderr)
    return status


def _scenario_of(name: str, reader: RunReader) -> Scenario:
    """Return the file's scenario. A run saved from Python has none, but one can be made
    if it needs only registered parts.
    """
    if (record := reader.record).scenario:
        return Scenario.from_table(name, parse_source(name, record.scenario).table)
    if "" not in reader.phases:
        raise InputError(
            f"{name} was run in phases from Python. A result holds no code, so go on in Python: "
            "lgvi.resume(lgvi.load(path), phases)."
        )
    problem = record.problem
    models = model_names(problem["model"]["classes"][0])
    rules = [
        entry.name for entry in entries("rule") if to_plain_data(entry.value) == problem["rule"]
    ]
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


def _timed_start(start: Callable[[], PhaseSequence]) -> tuple[PhaseSequence, float]:
    with new_progress():
        began = time.perf_counter()
        return start(), time.perf_counter() - began


def _execute_and_report(
    command: CommandRun, name: str, compile_seconds: float, in_json: bool
) -> int:
    began = time.perf_counter()
    record = command.execute()
    report = command.summary.report(
        status=record.status,
        reason=record.reason,
        warnings=list(record.warnings),
        engine=record.engine,
        compile_seconds=compile_seconds + command.sequence.start_seconds,
        run_seconds=time.perf_counter() - began - command.sequence.start_seconds,
    )
    print(
        format_json(report)
        if in_json
        else format_summary(name, report, command.sequence.names_ahead)
    )
    if record.status == "failed":
        print(f"lgvi: error: {record.reason}", file=sys.stderr)
    elif record.status == "interrupted" and command.writer is not None:
        print(f"lgvi: interrupted. To go on: lgvi resume {command.writer.path}", file=sys.stderr)
    return _EXIT_STATUS[record.status]
