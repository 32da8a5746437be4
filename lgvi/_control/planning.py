"""`optimal_control`: from a user's problem to a plan, or to the reason why there is none."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._backend import require_engine
from .._errors import SimulationError, warn_accuracy
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._solver.system import checked_system
from .._stepping.cost import prefers_native
from . import ipopt
from .forces import OfControl
from .guessing import first_courses
from .plan import Plan
from .problem import Aims, OfState, checked_problem
from .reporting import Report
from .search import best_of, tries_of
from .stages import Stages
from .verdict import replayed, shortfalls


def optimal_control(
    model: Model,
    start: State,
    *,
    force: OfControl,
    guess: ArrayLike | Plan,
    duration: float | tuple[float, float],
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    target: State | OfState | None = None,
    intervals: int = 100,
    steps: int = 1,
    running_cost: OfControl | None = None,
    final_cost: OfState | None = None,
    limits: OfControl | None = None,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    engine: Literal["auto", "native", "jax"] = "auto",
    tries: int | None = None,
    max_iterations: int = 1000,
    progress: bool = False,
) -> Plan:
    """The controls of least cost, each held over one of equal intervals. The optimum is local.

    Args:
        force: What a control does: a function of (t, q, v, u), with the result of a `Force`.
        guess: One u, or one for each interval; or an earlier plan, to go on from.
        duration: A number, or the least and the greatest of a free one.
        bounds: The least u and the greatest. Each may be one number, or None.
        target: A `State` to end in, whatever its time; or a function of (t, q, v) to end at zero.
        steps: In each interval.
        running_cost: A function of (t, q, v, u), which is integrated over time.
        final_cost: A function of (t, q, v) at the end.
        limits: A function of (t, q, v, u) that is never negative at either end of a step.
        forces: Those that act beside the control.
        tries: How many solves to take the best of, each with other noise in the guess. By default
            4, or 1 from an earlier plan.
        max_iterations: Of each try.
        progress: Whether to show each iteration. A long solve says how far it is anyway.

    Raises:
        SimulationError: If no optimum is found. Its `plan` is the last iterate, and so is that of
            a `KeyboardInterrupt`.
    """
    ipopt.require_solver()
    require_engine(engine)
    most, earlier = checks.count("max_iterations", max_iterations), None
    tries = None if tries is None else checks.count("tries", tries)
    if isinstance(guess, Plan):
        middles = (np.arange(count := checks.count("intervals", intervals)) + 0.5) / count
        earlier, guess = guess._course, guess.u[(middles * len(guess.u)).astype(int)]
    problem = checked_problem(
        checked_system(model, rule, forces),
        start,
        Aims(force, running_cost, final_cost, limits, target),  # type: ignore[arg-type]
        guess=guess,
        bounds=bounds,
        duration=duration,
        intervals=intervals,
        steps=steps,
    )
    starts = tries_of(first_courses(problem, engine, earlier), earlier is not None, tries)
    stages = Stages(
        problem, "jax" if engine == "auto" and not prefers_native(problem.system) else engine
    )
    with Report(bool(progress)) as report:
        course, cost, outcome = best_of(problem, stages, starts, most, report)
        run = replayed(problem, course, engine)
        lacks = "; ".join(shortfalls(problem, stages, course, run))
    plan = Plan(
        cost=cost,
        duration=course.duration,
        t=(control := course.force(problem)).breakpoints,
        u=course.u,
        step=course.duration / problem.all_steps,
        force=control,
        run=run,
        status="solved" if outcome.status in ipopt.SOLVED else "failed",
        iterations=report.iterations,
        _course=course,
    )
    error = KeyboardInterrupt() if report.is_interrupted else outcome.error
    if isinstance(error, KeyboardInterrupt) and plan.status != "solved":
        plan = dataclasses.replace(plan, status="interrupted")
    if error is None and plan.status != "solved":
        error = SimulationError(
            f"No plan was found in {plan.iterations} iterations: {ipopt.cause(outcome.status)} A "
            f"run with the last controls {lacks or 'meets the target and the limits'}. They are "
            "this error's `plan`."
        )
    if error is not None:
        error.plan, error.trajectory = plan, run  # type: ignore[attr-defined]
        raise error
    for warning in run.warnings:
        warn_accuracy(f"In the run of this plan, whose step more `steps` would shorten: {warning}")
    if lacks:
        warn_accuracy(
            f"The plan is solved, but its run {lacks}. If the motion is unstable, round-off has "
            "grown: follow the plan with feedback. If a limit of the model's has stopped it, keep "
            "further off with `limits`. Otherwise make each breakpoint fall on the end of a step."
        )
    return plan
