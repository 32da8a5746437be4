"""Replays a course's controls, and says what that run falls short of."""

import warnings

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._errors import AccuracyWarning, SimulationError
from .._groups.base import difference
from .._mechanics import Model, State
from .._results import Trajectory
from .._runs.simulate import simulate
from .course import Course, state_sizes
from .problem import Problem
from .program import Program
from .stages import Stages

_NOTICEABLE = 1e-6  # of a variable's size
_MOST_NAMED = 5


def replayed(problem: Problem, course: Course, engine: str) -> Trajectory:
    """As far as it goes. Its warnings are in it."""
    system, step = problem.system, course.duration / problem.all_steps
    forces = *system.forces, course.force(problem)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            return simulate(
                system.model,
                problem.start,
                step=step,
                duration=course.duration,
                rule=system.rule,
                forces=forces,
                engine=engine,
            )
        except SimulationError as error:
            return error.trajectory


def shortfalls(problem: Problem, stages: Stages, planned: Course, run: Trajectory) -> list[str]:
    """Each is a clause about the run."""
    if run.status != "finished":
        return [f"ends at t = {run.t[-1]:.6g}, by {run.reason!r:.200}"]
    times = problem.start.t + np.linspace(0, planned.duration, problem.all_steps + 1)
    rows = np.searchsorted(run.t, times - 1e-6 * planned.duration / problem.all_steps)
    q, p = jax.tree.map(lambda x: x[rows], (run.q, run.p))
    found, program = [], Program(problem, stages, planned._replace(q=q, p=p))

    end = State(0.0, *jax.tree.map(lambda x: x[-1], tuple(planned[:2])))
    gaps = abs(np.asarray(_gaps(problem.model, end, run.final)))
    if (shares := gaps / state_sizes(problem, planned)).max() > _NOTICEABLE:
        names = [name for part in "qp" for name in _trees.coordinate_names(end.p, part)]
        what = "the end that was planned" if problem.target is None else "the target"
        found.append(f"misses {what} by {gaps[shares.argmax()]:.3g} in {names[shares.argmax()]}")

    (margins, misses), (margin_units, miss_units) = program.shortfalls()
    for name, miss, unit in zip(stages.misses, misses, miss_units, strict=True):
        found += [f"ends with {name} at {miss:.3g}"] * bool(abs(miss) > _NOTICEABLE * unit)
    for name, values, unit in zip(stages.limits, margins.T, margin_units, strict=True):
        if values.min() < -_NOTICEABLE * unit:
            t = times[(values.argmin() + 1) // 2]
            found.append(f"takes {name} down to {values.min():.3g} at t = {t:.6g}")
    return found[:_MOST_NAMED]


@compiled
def _gaps(model: Model, a: State, b: State) -> jax.Array:
    return _trees.flatten(
        (difference(model.group, a.q, b.q), _trees.add(b.p, _trees.scale(-1.0, a.p)))
    )
