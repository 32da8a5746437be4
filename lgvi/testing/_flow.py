"""The integrator under test: one of lgvi's rules, or any function that takes a step."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._derivatives.transition import linearize_flow
from .._dynamics.state import checked_state
from .._errors import AccuracyWarning, InputError
from .._groups import chart_of
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._runs import linearize
from .._runs.simulate import simulate_coarsely
from .._solver.system import checked_system
from ..typing import Configuration, Covector, Scalar, Velocity

Rule = DiscreteLagrangian | Callable[[Model, State, Scalar], State] | None


class Path(NamedTuple):
    """States along a leading axis."""

    t: Scalar
    q: Configuration
    v: Velocity
    p: Covector
    reactions: dict[str, np.ndarray]

    def at(self, i: int) -> "Path":
        return jax.tree.map(lambda values: values[i], self)

    @property
    def state(self) -> State:
        return State(self.t, self.q, self.p)


def is_foreign(rule: Rule) -> bool:
    return callable(rule) and not isinstance(rule, DiscreteLagrangian | type)


def resolved(model: Model, rule: Rule) -> Any:
    return rule if is_foreign(rule) else checked_system(model, rule, ()).rule


def unforced(model: Model) -> Model:
    """The model without its own force or its limits."""
    return without(model, "force", "limits")


def without(model: Model, *methods: str) -> Model:
    """The model with these methods as `Model` has them."""
    overridden = tuple(m for m in methods if getattr(type(model), m) is not getattr(Model, m))
    if not overridden:
        return model
    twin = object.__new__(_class_without(type(model), overridden))
    vars(twin).update(vars(model))
    return twin


@functools.lru_cache(maxsize=256)
def _class_without(cls: type[Model], methods: tuple[str, ...]) -> type[Model]:
    return type(cls.__name__, (cls,), {method: getattr(Model, method) for method in methods})


def sampled(model: Model, state: State, rule: Rule = None) -> Path:
    """A state with its velocity. Passing the rule in use spares a compilation."""
    rule = None if is_foreign(rule) else rule
    return path(unforced(model), state, 1.0, 0, rule).at(0)


def path(
    model: Model,
    state: State,
    step: float,
    steps: int,
    rule: Any,
    forces: Iterable[Force] = (),
    every: int = 1,
) -> Path:
    if not is_foreign(rule):
        system = checked_system(model, rule, forces)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            run = simulate_coarsely(system, state, step, steps, every)
        return Path(run.t, run.q, run.v, run.p, run.reactions)
    if tuple(forces):
        raise InputError("A rule that is a plain function takes no forces: use the model's force.")
    states = [checked_state(model, state)]
    one_step = compiled(rule)
    for _ in range(steps):
        states.append(one_step(model, states[-1], float(step)))
    samples = [sampled(model, state) for state in (*states[:-1:every], states[-1])]
    return jax.tree.map(lambda *values: np.stack(values), *samples)


def transition_matrix(model: Model, state: State, step: float, steps: int, rule: Any) -> np.ndarray:
    """The derivative of the steps, in group coordinates."""
    if is_foreign(rule):
        return np.asarray(_foreign_transition(rule, model, state, float(step), np.array(steps)))
    return np.asarray(linearize(model, state, step=step, steps=steps, rule=rule))


@compiled
def _foreign_transition(
    rule: Any, model: Model, state: State, step: Scalar, steps: Scalar
) -> jax.Array:
    def flow(state: State) -> State:
        return jax.lax.fori_loop(0, steps, lambda _, now: rule(model, now, step), state)

    return linearize_flow(model, flow, state)


@dataclasses.dataclass(frozen=True)
class Ruler:
    """Measures in the norm of the kinetic energy, so that units and masses drop out."""

    weights: np.ndarray  # the square root of each coordinate's inertia
    magnitude: np.ndarray  # of the numbers that hold the configuration

    @classmethod
    def at(cls, model: Model, q: Configuration, mass: np.ndarray) -> "Ruler":
        inertia = abs(np.diag(mass))
        inertia = np.where(inertia > 0, inertia, abs(mass).max(axis=1))
        return cls(np.sqrt(inertia), np.asarray(_magnitude(model, q)))

    def of_vector(self, v: Velocity) -> float:
        return float(np.linalg.norm(_trees.flatten_concrete(v) * self.weights))

    def of_covector(self, p: Covector) -> float:
        return float(np.linalg.norm(_trees.flatten_concrete(p) / self.weights))

    def distance(self, model: Model, a: Path, b: Path, time: float, via: Path) -> float:
        """Between two states, relative to their size and that of a third on the way.

        `time` turns lengths into velocities.
        """
        apart = self.of_vector(_separation(model, a.q, b.q)) / abs(time)
        apart += self.of_covector(_trees.flatten_concrete(a.p) - _trees.flatten_concrete(b.p))
        speed = max(self.of_covector(point.p) for point in (a, b, via))
        return ratio(apart, speed + self.of_vector(self.magnitude) / abs(time))


@compiled
def _magnitude(model: Model, q: Configuration) -> jax.Array:
    return _trees.flatten(chart_of(model.group).magnitude(q))


@compiled
def _separation(model: Model, a: Configuration, b: Configuration) -> Velocity:
    return model.group.log(model.group.compose(model.group.inverse(a), b))


def ratio(error: Scalar, size: Scalar) -> float:
    """No error is none, even where there is no size."""
    with np.errstate(all="ignore"):
        return 0.0 if error == 0 else float(np.divide(error, size))
