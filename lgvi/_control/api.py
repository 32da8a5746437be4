"""`optimal_control`: from a user's problem to a plan, or to the reason why there is none."""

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
from .forces import ControlFunction
from .initial_guess import initial_guesses
from .multistart import IterationLog, choose_starts, solve_all
from .plan import Plan
from .problem import StateFunction, UserFunctions, checked_problem
from .replay import describe_violations, replay
from .stages import Stages


def optimal_control(
    model: Model,
    start: State,
    *,
    force: ControlFunction,
    guess: ArrayLike | Plan,
    duration: float | tuple[float, float],
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    target: State | StateFunction | None = None,
    intervals: int = 100,
    steps: int = 1,
    running_cost: ControlFunction | None = None,
    final_cost: StateFunction | None = None,
    limits: ControlFunction | None = None,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    engine: Literal["auto", "native", "jax"] = "auto",
    tries: int | None = None,
    max_iterations: int = 1000,
    progress: bool = False,
) -> Plan:
    """Find the controls of least cost, each held over one of equal intervals.

    The method is direct multiple shooting on the integrator's own steps, with exact first and
    second derivatives, so a plan replays to round-off. The optimum is local. Costs, limits and
    targets must have two derivatives.

    Args:
        model: The model to control.
        start: Its initial state.
        force: What a control does: a function of (t, q, v, u), with the result of a `Force`.
        guess: One u, or one for each interval; or an earlier plan, to go on from.
        duration: A number, or the least and the greatest of a free one.
        bounds: The least u and the greatest. Each may be a number, a u, a u for each interval,
            or None.
        target: A `State` to end in, whatever its time; or a function of (t, q, v) to end at zero.
        intervals: How many values of u the plan has.
        steps: How many steps of the integrator each interval has.
        running_cost: A function of (t, q, v, u), which is integrated over time.
        final_cost: A function of (t, q, v) at the end.
        limits: A function of (t, q, v, u) that is never negative at either end of a step.
        rule: The discrete Lagrangian, as in `simulate`.
        forces: The forces that act beside the control.
        engine: What compiles the steps, as in `simulate`.
        tries: How many solves to take the best of, each with other noise in the guess. By default
            4, or 1 from an earlier plan.
        max_iterations: The most iterations that each try may take.
        progress: Whether to show each iteration. A long solve says how far it is anyway.

    Returns:
        The best plan that was found.

    Raises:
        ImportError: If CasADi, which brings the solver Ipopt, is not installed.
        InputError: If an argument is invalid, or the problem would not fit in memory.
        SimulationError: If no optimum is found. Its `plan` is the last iterate. A
            `KeyboardInterrupt` has a `plan` too: the best that was solved, or the last iterate.

    Example:
        Move a unit mass through 1 in time 1, from rest to rest, with the least ∫u² dt:

        >>> class Cart(lgvi.Model):
        ...     group = lgvi.Euclidean()
        ...
        ...     def lagrangian(self, t, q, v):
        ...         return v**2 / 2
        >>> cart = Cart()
        >>> plan = lgvi.optimal_control(
        ...     cart,
        ...     cart.state(0, 0),
        ...     force=lambda t, q, v, u: u,
        ...     guess=0,
        ...     duration=1,
        ...     intervals=2,
        ...     running_cost=lambda t, q, v, u: u**2,
        ...     target=cart.state(1, 0),
        ... )
        >>> plan.u.round(6).tolist(), round(plan.cost, 6)
        ([4.0, -4.0], 16.0)
    """
    ipopt.require_casadi()
    require_engine(engine)
    max_iterations, earlier = checks.count("max_iterations", max_iterations), None
    tries = None if tries is None else checks.count("tries", tries)
    if isinstance(guess, Plan):
        middles = (np.arange(count := checks.count("intervals", intervals)) + 0.5) / count
        earlier, guess = guess._motion, guess.u[(middles * len(guess.u)).astype(int)]
    system = checked_system(model, rule, forces)
    functions = UserFunctions(force, running_cost, final_cost, limits, target)  # type: ignore[arg-type]
    problem = checked_problem(system, start, functions, guess, bounds, duration, intervals, steps)
    starts = choose_starts(initial_guesses(problem, engine, earlier), earlier is not None, tries)
    stages = Stages(problem, "jax" if engine == "auto" and not prefers_native(system) else engine)
    with IterationLog(bool(progress)) as log:
        best = solve_all(stages, starts, max_iterations, log)
        run = replay(problem, best.motion, engine)
        misses = "; ".join(describe_violations(stages, best.motion, run))
    error = KeyboardInterrupt() if log.is_interrupted else best.error
    failure = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
    plan = Plan(
        cost=best.cost,
        duration=best.motion.duration,
        t=(control := best.motion.force(problem)).breakpoints,
        u=best.motion.u,
        step=best.motion.duration / problem.total_steps,
        force=control,
        run=run,
        status="solved" if best.is_solved else failure,
        iterations=log.iterations,
        _motion=best.motion,
    )
    if error is None and not best.is_solved:
        error = SimulationError(
            f"No plan was found in {plan.iterations} iterations: {ipopt.explain(best.status)} A "
            f"run with the last controls {misses or 'meets the target and the limits'}. They "
            "are this error's `plan`."
        )
    if error is not None:
        error.plan, error.trajectory = plan, run  # type: ignore[attr-defined]
        raise error
    for warning in run.warnings:
        warn_accuracy(f"In the run of this plan, whose step more `steps` would shorten: {warning}")
    if misses:
        warn_accuracy(
            f"The plan is solved, but its run {misses}. If the motion is unstable, round-off has "
            "grown: follow the plan with feedback. If a limit of the model's has stopped it, keep "
            "further off with `limits`. Otherwise make each breakpoint fall on the end of a step."
        )
    return plan
