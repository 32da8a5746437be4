"""What a user asks of a plan, checked."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _compiler, _trees, checks
from .._driver.times import require_concrete
from .._dynamics.lagrangian import TangentPoint
from .._dynamics.state import checked_state
from .._dynamics.validation import as_array, as_scalar, as_velocity, call_user_code, is_boolean
from .._errors import InputError
from .._inputs.numbers import as_real_array
from .._mechanics import Model, State
from .._memory import format_gigabytes, memory_limit
from .._solver.system import DiscreteSystem
from .._tracing.memoization import tracing_user_code
from .._tracing.traces import abstract_values, trace_function
from .._trees import Tree
from ..typing import Array, Configuration, Given, Scalar, Velocity
from .forces import OfControl

OfState = Callable[[Scalar, Configuration, Velocity], Given]
_BYTES_PER_ENTRY = 200  # of a step's dense block, with its indices and the solver's factors
_SHORTEST = 1e-6  # of the longest duration, in the place of 0


class Aims(NamedTuple):
    """The user's functions. Each method gives an array, whether or not its function is there."""

    force: OfControl
    running_cost: OfControl | None
    final_cost: OfState | None
    limits: OfControl | None
    target: OfState | None

    def rate(self, at: TangentPoint, u: Array) -> Scalar:
        return as_scalar("running_cost", self.running_cost, *at, u) if self.running_cost else 0.0

    def margins(self, at: TangentPoint, u: Array) -> Tree:
        return _numbers("limits", self.limits, *at, u) if self.limits else ()

    def ending(self, at: TangentPoint) -> tuple[Scalar, Tree]:
        """The final cost, and the miss of a target that is a function."""
        cost = as_scalar("final_cost", self.final_cost, *at) if self.final_cost else 0.0
        return cost, _numbers("target", self.target, *at) if self.target else ()


class Problem(NamedTuple):
    system: DiscreteSystem  # without the control
    start: State
    target: State | None
    aims: Aims
    guess: np.ndarray  # a u for each interval
    bounds: np.ndarray  # the least of those, and the greatest
    durations: tuple[float, float]
    steps: int  # in each interval

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def all_steps(self) -> int:
        return len(self.guess) * self.steps


def checked_problem(
    system: DiscreteSystem,
    start: Given,
    aims: Aims,
    *,
    guess: Given,
    bounds: Given,
    duration: Given,
    intervals: Given,
    steps: Given,
) -> Problem:
    """The target among the aims may be a `State`."""
    model, target = system.model, None
    if isinstance(aims.target, State):
        target, aims = checked_state(model, aims.target), aims._replace(target=None)
    for name, function in aims._asdict().items():
        if not callable(function) and (function is not None or name == "force"):
            wanted = {"target": "a State, as model.state(q, v) gives, or a function of (t, q, v)"}
            own = f"a function of (t, q, v{', u' * (name != 'final_cost')})"
            raise InputError(f"{name} must be {wanted.get(name, own)}. Got {function!r:.80}.")
    start, steps = checked_state(model, start), checks.count("steps", steps)
    require_concrete((system, start, target, guess, bounds, duration))
    guess = _controls(model, start, aims, guess, checks.count("intervals", intervals))
    _require_room(len(guess) * steps, 2 * model.group.dim + guess[0].size + 1)
    bounds = _bounds(bounds, guess.shape)
    return Problem(system, start, target, aims, guess, bounds, _durations(duration), steps)


def _require_room(steps: int, variables: int) -> None:
    if (size := _BYTES_PER_ENTRY * steps * variables**2) > (limit := memory_limit()):
        raise InputError(
            f"A plan of {steps:,} steps, each with {variables:,} variables, needs about "
            f"{format_gigabytes(size)} of memory, and the limit here is {format_gigabytes(limit)}. Plan on a "
            "smaller model, or in fewer and longer steps with an implicit rule."
        )


def _numbers(name: str, function: Callable[..., Given], *args: Tree) -> Tree:
    def checked(value: Given) -> jax.Array:
        if is_boolean(value):
            raise InputError(
                f"{name} must give signed numbers, not True or False: a - b for a >= b or a == b."
            )
        return as_array(name, value)

    return jax.tree.map(checked, call_user_code(name, function, *args), is_leaf=lambda x: x is None)


def _controls(model: Model, start: State, aims: Aims, given: Given, intervals: int) -> np.ndarray:
    """A guess as long as the intervals are many has a u for each, if the functions take those."""
    guess = np.asarray(checks.array("guess", given))
    if not guess.size:
        raise InputError("guess has no entries. Give one u, or one for each interval.")
    if guess.shape[:1] == (intervals,):
        fault = _misfit(model, start, aims, guess[0])
        if not fault:
            return guess
        if guess.ndim > 1 or _misfit(model, start, aims, guess):
            raise InputError(f"{fault} That is with u of shape {guess.shape[1:]}, as guess has it.")
    elif fault := _misfit(model, start, aims, guess):
        raise InputError(
            f"{fault} That is with u of shape {guess.shape}, from guess, which must be one u, or "
            f"one for each of the {intervals} intervals."
        )
    return np.broadcast_to(guess, (intervals, *guess.shape))


def _misfit(model: Model, start: State, aims: Aims, u: np.ndarray) -> str:
    """What goes wrong with the functions for a u of this shape, if anything does."""

    def of_control(at: TangentPoint, u: Array) -> Tree:
        force = call_user_code("force", aims.force, *at, u)
        load = as_velocity("The result of force", force, model.group.zero())
        return load, aims.rate(at, u), aims.margins(at, u)

    def unused(at: TangentPoint) -> np.ndarray:
        used = _compiler.sparsity(
            lambda x: _trees.flatten(of_control(at, x.reshape(u.shape))), u.size
        )
        return np.empty(0 if used is None else u.size - len(np.unique(used[1])))

    at = jax.tree.map(lambda x: np.asarray(x, float), tuple(start))
    trace_function("final_cost or target", aims.ending, abstract_values(at))
    try:
        trace_function("force, running_cost or limits", of_control, *abstract_values((at, u)))
    except (ValueError, TypeError, IndexError) as error:
        return str(error).partition("\n")[0].rstrip(".") + "."
    for name in ("force", "running_cost", "limits"):
        with contextlib.suppress(TypeError, AttributeError), np.errstate(all="ignore"):
            try:  # JAX would take the last entry for one past the end, where NumPy objects
                getattr(aims, name)(*jax.tree.map(jnp.asarray, at), u.copy())
            except IndexError as error:
                return f"In {name}, {error}."
    with tracing_user_code():
        idle = jax.eval_shape(unused, at).size
    return f"{idle} of the {u.size} entries of u have no effect." if idle else ""


def _bounds(given: Given, shape: tuple[int, ...]) -> np.ndarray:
    given = (None, None) if given is None else given
    if not (isinstance(given, tuple | list) or np.ndim(given)) or len(given) != 2:
        raise InputError(
            f"bounds must be a pair: the least u, and the greatest. Got {given!r:.80}."
        )
    bounds = np.empty((2, *shape))
    for side, value, unbounded in zip(bounds, given, (-np.inf, np.inf), strict=True):
        value = as_real_array("bounds", unbounded if value is None else value)
        try:
            side[...] = value
        except ValueError:
            raise InputError(
                f"Each of bounds must be a number, or have the shape of u, {shape[1:]}, or of a u "
                f"for each interval, {shape}. Got shape {np.shape(value)}."
            ) from None
    low, high = bounds
    for place in np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
        entry = f"u{place[1:].tolist() or ''}"
        raise InputError(
            f"The bounds of {entry} cross, from {low[*place]:g} to {high[*place]:g}, and leave it "
            "no value. Give the least first, and None or infinity for no bound."
        )
    return bounds


def _durations(given: Given) -> tuple[float, float]:
    pair = given if isinstance(given, tuple | list) or np.ndim(given) else (given, given)
    if len(pair) != 2:
        raise InputError(f"duration must be a number, or the least and the greatest. Got {given}.")
    low, high = (float(checks.number("duration", x, unit="s")) for x in pair)
    if low > high:
        raise InputError(
            f"The bounds of duration cross: give the least first, ({high:g}, {low:g})."
        )
    if low < 0 or high == 0:
        raise InputError(f"duration must be positive. Got {given}.")
    return max(low, _SHORTEST * high), high
