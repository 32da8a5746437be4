"""`lgvi run`."""

import argparse
import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._scenarios import Scenario, read_scenario
from .._simulation.engines import ENGINES
from .progress import Progress
from .summary import Summary, as_json, as_text

_EXIT_STATUS = {"finished": 0, "stopped": 0, "failed": 1, "interrupted": 130}
_OVERRIDES = ("step", "duration", "rule", "engine")


def add_commands(commands: Any) -> None:
    run = commands.add_parser("run", help="run a scenario")
    run.add_argument("scenario", help="a registered scenario's name, or a TOML file")
    run.add_argument("--step", type=float, metavar="SECONDS", help="the time step")
    run.add_argument("--duration", type=float, metavar="SECONDS", help="how long to run")
    run.add_argument("--rule", help="the integrator; see lgvi list")
    run.add_argument("--engine", choices=ENGINES, help="what runs the steps (default: auto)")
    run.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    run.set_defaults(command=_run)


def _run(options: argparse.Namespace) -> int:
    source = read_scenario(options.scenario)
    scenario = Scenario.from_table(source.name, source.table)
    overrides = {key: vars(options)[key] for key in _OVERRIDES if vars(options)[key] is not None}
    scenario = dataclasses.replace(scenario, run=scenario.run | overrides)

    with Progress() as progress:
        progress.say("compiling")
        began = time.perf_counter()
        run = scenario.start()
        ready = time.perf_counter()
        summary = Summary(run.setup.system.model.group)
        with _on_interrupt(run.interrupt):
            for rows in run.blocks():
                summary.add(run.engine.sample.unflatten(rows))
                progress.update(run.steps / max(run.total_steps, 1), f"t = {run.time:.6g} s")

    report = summary.report(
        status=run.status,
        reason=run.reason,
        engine=run.engine.name,
        compile_seconds=ready - began,
        run_seconds=time.perf_counter() - ready,
    )
    print(as_json(report) if options.json else as_text(scenario.name, report))
    if run.status == "failed":
        print(f"lgvi: error: {run.reason}", file=sys.stderr)
    return _EXIT_STATUS[run.status]


@contextmanager
def _on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Let Ctrl-C end the run at a pause, where all that is known of it is consistent."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGINT, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
