"""The integrator as pure JAX functions, and its state-transition matrix."""

from collections.abc import Iterable

import jax

from .. import _trees, checks
from .._derivatives.dispatch import flow_for
from .._derivatives.transition import transition
from .._errors import InputError, SimulationError
from .._mechanics import Force, Model, State
from .._results import Trajectory
from .._rules import DiscreteLagrangian
from .._solver.system import checked_state, checked_step, checked_system
from .._stepping.flow import Journey, Point
from ..typing import Given, Scalar
from .simulate import simulate


def advance(
    model: Model,
    state: State,
    *,
    step: Scalar,
    steps: int = 1,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    engine: str = "auto",
) -> State:
    """The state after some steps. `jit`, `vmap`, `grad` and `jacfwd` all work through it.

    Derivatives reach the state, the step, and the fields of the model and of the forces. Under a
    JAX transformation a step that fails gives NaN, in the state and in its derivatives; outside
    one it raises `SimulationError`.
    """
    journey = Journey(checks.count("steps", steps, least=0))
    return _states(_checked(model, state, step, rule, forces), journey, engine)


def rollout(
    model: Model,
    state: State,
    *,
    step: Scalar,
    steps: int,
    save_every: int = 1,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    engine: str = "auto",
) -> State:
    """As `advance`, but a `State` with a leading axis of time.

    It has the start, the state after every `save_every` steps, and the end.
    """
    journey = Journey(checks.count("steps", steps, least=0), checks.count("save_every", save_every))
    return _states(_checked(model, state, step, rule, forces), journey, engine)


def linearize(
    model: Model,
    state: State,
    *,
    step: Scalar,
    steps: int = 1,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    engine: str = "auto",
) -> jax.Array:
    """The derivative of `advance` in group coordinates: a square matrix of side 2·dim.

    It maps (η, δp) at the start to (η, δp) at the end, where a nearby state is (q·exp(η), p + δp).
    Each half is flattened as by `jax.flatten_util.ravel_pytree`, which sorts factors by name.
    """
    point = _checked(model, state, step, rule, forces)
    journey = Journey(checks.count("steps", steps, least=0))

    def by(engine: str) -> jax.Array:
        flow = flow_for(engine, point, journey)
        return transition(model, lambda x: flow(point._replace(state=x)), point.state)

    if _trees.may_be_finite(matrix := by(engine)):
        return matrix
    _states(point, journey, engine)  # raises, with the cause, if a step fails
    if engine == "auto" and _trees.may_be_finite(matrix := by("jax")):  # with other pivots
        return matrix
    raise InputError(
        "These steps have no finite derivative. Either the model has none here, as at the norm "
        "of a zero vector, or a step is on the verge of failing: take a smaller one."
    )


def _checked(model: Given, state: Given, step: Given, rule: Given, forces: Given) -> Point:
    system = checked_system(model, rule, forces, saves=False)
    return Point(checked_state(model, state), checked_step(step), system)


def _states(point: Point, journey: Journey, engine: str) -> State:
    states = flow_for(engine, point, journey)(point)
    if _trees.may_be_finite(states):
        return states
    run = second_chance(point, journey, engine)
    return jax.device_put(State(run.t, run.q, run.p) if journey.save_every else run.final)


def second_chance(point: Point, journey: Journey, engine: str) -> Trajectory:
    """A run tries a step that fails in other ways, and says why if they fail too."""
    (state, step, system), every = point, journey.save_every or max(journey.steps, 1)
    options: Given = {"rule": system.rule, "forces": system.forces, "engine": engine}
    duration = journey.steps * abs(h := float(step))
    run = simulate(system.model, state, step=h, duration=duration, save_every=every, **options)
    if run.status != "finished":
        raise SimulationError(
            f"A step after t = {run.t[-1]:.10g} failed, past the model's limit {run.reason!r}. "
            "Take fewer steps, or use simulate, which stops at a limit.",
            run,
        )
    if journey.save_every and len(run.t) != len(journey.saved):
        raise SimulationError(
            "A step failed, and a run gets by only with steps of other lengths. Take a smaller "
            "step, or use simulate.",
            run,
        )
    return run
