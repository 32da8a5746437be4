"""The ways to run a problem from a state. Each returns a `Trajectory`, or a `State` of rows."""

import functools
import tempfile

import jax
import numpy as np

import lgvi

from .problems import STEPS


def simulate(problem, start):
    """Run by `simulate` or `simulate_phases`, and `resume` after each pause."""
    if not problem.phases:
        return _run_with_pauses(lgvi.simulate, problem, start)
    run = _run_phases_with_pauses(problem, start)
    for count, phase in enumerate(list(run.phases.values())[:-1], 1):
        if phase.reason == "until":  # which ends only a phase, and is meant to end the run
            return _run_phases_with_pauses(problem, start, count)
    return run


def ensemble(problem, start):
    """Run as a member of `simulate_many`, between two whose events come at other times."""

    def run_members(model, start, **options):
        before, after = problem.varied_model(0.9), problem.varied_model(1.2)
        starts = [x.continue_from(problem.model, start) for x in (before, after)]
        models = [before, _model_or_phases(problem), after]
        return lgvi.simulate_many(models, [starts[0], start, starts[1]], **options)[1]

    return _run_with_pauses(run_members, problem, start)


def advance(problem, start):
    end = lgvi.advance(_model_or_phases(problem), start, steps=STEPS, **problem.options)
    return _stack([start, end])


def rollout(problem, start):
    return lgvi.rollout(_model_or_phases(problem), start, steps=STEPS, **problem.options)


def stepper(problem, start):
    """Take the steps in a few calls. Each starts its own grid, at a time that is rounded."""
    step, states = lgvi.Stepper(_model_or_phases(problem), **problem.options), [start]
    for count in (1, STEPS // 2, STEPS // 2 - 1):
        states.append(step(states[-1], count))
    return _stack(states)


def _run_with_pauses(begin, problem, start):
    def run_until(elapsed, paused):
        options = _options_until(problem, elapsed) | {"duration": elapsed * problem.frame.time}
        if paused is None:
            return begin(problem.model, start, **options)
        options.pop("engine", None)  # a run keeps its own
        return lgvi.resume(paused, problem.model, **options)

    return _in_parts(run_until, problem)


def _run_phases_with_pauses(problem, start, count=None):
    def run_until(elapsed, paused):
        phases, duration = _phases(problem, elapsed, count), elapsed * problem.frame.time
        if paused is None:
            return lgvi.simulate_phases(phases, start, duration=duration)
        return lgvi.resume(paused, phases, duration=duration)

    return _in_parts(run_until, problem)


def _in_parts(run_until, problem):
    """Run to each pause, and then to the end. A part that stops cannot go on, and is left out."""
    paused = None
    for elapsed in sorted(set(problem.pauses)):
        if (run := run_until(elapsed, paused)).status != "finished":
            break
        paused = _saved_and_loaded(run) if problem.pauses_in_a_file else run
    return run_until(problem.duration, paused)


def _saved_and_loaded(run):
    with tempfile.TemporaryDirectory() as folder:
        run.save(path := f"{folder}/paused.nc")
        return lgvi.load(path)


def _options_until(problem, elapsed):
    """Return the options without the output times that a run of this length does not reach."""
    if (times := problem.options.get("save_at")) is None:
        return problem.options
    is_reached = problem.direction * (times - problem.instant(elapsed)) <= 0
    return problem.options | {"save_at": times[is_reached]}


def _phases(problem, elapsed, count=None):
    starts, models = zip(*[(0.0, problem.model), *problem.phases][:count], strict=True)
    durations = [*(np.diff(starts) * problem.frame.time), None]
    phase = functools.partial(lgvi.Phase, **_options_until(problem, elapsed))
    return [phase(str(i), models[i], duration=x) for i, x in enumerate(durations)]


def _model_or_phases(problem):
    return _phases(problem, problem.duration) if problem.phases else problem.model


def _stack(states):
    return jax.tree.map(lambda *rows: np.stack(rows), *states)
