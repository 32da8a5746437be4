"""Checks a solution by simulating its controls, and describes what that run fails to meet."""

import warnings
from functools import partial

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._errors import AccuracyWarning, SimulationError
from .._groups.base import difference
from .._mechanics import Model, State
from .._results import Trajectory
from .._runs.simulate import simulate
from .ipopt import Solution
from .motion import Motion, state_scales, take_rows
from .nlp import NLP
from .problem import ControlProblem
from .stages import Stages

_TOLERANCE = 1e-6  # as a fraction of the scale of a variable or a constraint
_MAX_REPORTED = 5


def replay(problem: ControlProblem, motion: Motion, engine: str) -> Trajectory:
    """Simulate the motion's controls as far as the run goes. Its warnings are kept, not issued."""
    system, step = problem.system, motion.duration / problem.total_steps
    forces = *system.forces, motion.force(problem)
    run = partial(simulate, system.model, problem.start, rule=system.rule, engine=engine)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            return run(step=step, duration=motion.duration, forces=forces)
        except SimulationError as error:
            return error.trajectory


def describe_violations(stages: Stages, planned: Motion, run: Trajectory) -> list[str]:
    """Return how the run misses the plan's end, the target or the limits.

    Each item is a predicate whose subject is the run, such as "misses the target by 0.75 in q".
    """
    if run.status != "finished":
        return [f"ends at t = {run.t[-1]:.6g}, by {run.reason!r:.200}"]
    problem, found = stages.problem, []
    times = problem.start.t + np.linspace(0, planned.duration, problem.total_steps + 1)
    rows = np.searchsorted(run.t, times - 1e-6 * planned.duration / problem.total_steps)
    q, p = take_rows((run.q, run.p), rows)
    nlp = NLP(stages, planned._replace(q=q, p=p))

    end = State(0.0, *take_rows(planned[:2], -1))
    gaps = abs(np.asarray(_state_difference(problem.model, end, run.final)))
    if (shares := gaps / state_scales(problem, planned)).max() > _TOLERANCE:
        names = [name for part in "qp" for name in _trees.coordinate_names(end.p, part)]
        what = "the end that was planned" if problem.target is None else "the target"
        found.append(f"misses {what} by {gaps[shares.argmax()]:.3g} in {names[shares.argmax()]}")

    for name, value, scale in zip(stages.target_names, *nlp.terminal_constraints(), strict=True):
        if abs(value) > _TOLERANCE * scale:
            found.append(f"ends with {name} at {value:.3g}")
    for name, margins, scale in zip(stages.limit_names, *nlp.path_constraints(), strict=True):
        if margins.min() < -_TOLERANCE * scale:
            t = times[(margins.argmin() + 1) // 2]
            found.append(f"takes {name} down to {margins.min():.3g} at t = {t:.6g}")
    return found[:_MAX_REPORTED]


def describe_dips(stages: Stages, solution: Solution) -> list[str]:
    """Return a warning for each limit that a solution breaks within a step."""
    problem, step = stages.problem, solution.motion.duration / stages.problem.total_steps
    lowest = {dip.limit: dip for dip in reversed(solution.dips)}
    return [
        f"The plan keeps its limits at the ends of steps, but between two of them it takes "
        f"{stages.limit_names[limit]} down to {margin:.3g}, at "
        f"t = {problem.start.t + position * step:.10g}. No controls near these keep that limit "
        "along the whole path. Use more intervals, or a guess whose path keeps it."
        for margin, limit, position in lowest.values()
    ]


@compiled
def _state_difference(model: Model, a: State, b: State) -> jax.Array:
    dp = _trees.flatten(b.p) - _trees.flatten(a.p)
    return _trees.flatten((difference(model.group, a.q, b.q), dp))
