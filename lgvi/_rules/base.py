"""The contract between a rule and the solver."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .. import _trees
from .._groups import Element, Velocity
from .._mechanics import Model
from .._mechanics.inspection import as_scalar, as_velocity

TotalForce = Callable[[Any, Element, Velocity], Velocity]
Stages = tuple[Velocity, ...]


class Impulses(NamedTuple):
    """The discrete forces of one step, and the work they do."""

    start: Velocity
    end: Velocity
    stages: Stages
    work: Any


class DiscreteLagrangian(_trees.Settings, abc.ABC):
    """A rule: an approximation of the action over one step.

    A subclass gives `__call__`, and declares its `order` of accuracy and whether it is `symmetric`
    in time. Its attributes are compiled in, so a rule with other values is compiled anew.
    """

    order: int = 1
    symmetric: bool = False

    @abc.abstractmethod
    def __call__(self, model: Any, t: Any, h: Any, q: Element, f: Element) -> Any:
        """L_d for the step of length h from q, at time t, to q·f."""

    def discrete_forces(
        self, model: Any, force: TotalForce, t: Any, h: Any, q: Element, f: Element
    ) -> tuple[Velocity, Velocity]:
        """The impulses (F⁻, F⁺) at the two ends, from the sum of all forces, `force(t, q, v)`.

        The default is h/2 times the force at each end, with the velocity of the chord.
        """
        v = _trees.scale(1 / h, model.group.chord(f)[1])
        ends = force(t, q, v), force(t + h, model.group.compose(q, f), v)
        return _trees.scale(h / 2, ends)

    # The solver sees a rule through the members below, as
    #     L_d = (the value of _action that is stationary in the stages)
    #           − h/2·(_end_potential at the start + _end_potential at the end).
    # The last term stays out of the iteration, and one step's end serves the next step's start.
    # They take the increment by its coordinates x, with f = retract(x).

    @property
    def _stage_count(self) -> int:
        """How many unknowns, each shaped like a velocity, lie inside a step."""
        return 0

    def _action(self, model: Any, t: Any, h: Any, q: Element, x: Velocity, stages: Stages) -> Any:
        f = model.group._retract(x)
        return as_scalar(f"{type(self).__name__}.__call__", self, model, t, h, q, f)

    def _end_potential(self, model: Any, t: Any, q: Element) -> Any:
        return jnp.zeros(())

    def _impulses(
        self, model: Any, force: TotalForce, t: Any, h: Any, q: Element, x: Velocity, stages: Stages
    ) -> Impulses:
        name, group = f"{type(self).__name__}.discrete_forces()", model.group
        ends = self.discrete_forces(model, force, t, h, q, group._retract(x))
        start, end = (as_velocity(name, impulse, group.zero()) for impulse in ends)
        return Impulses(start, end, (), _trees.dot(_trees.add(start, end), group._chord(x)[1]) / h)

    def _substeps(self) -> tuple["DiscreteLagrangian", tuple[float, ...]]:
        """The rule that each part of a step takes, and the parts' shares of the step."""
        return self, (1.0,)

    def _require_suits(self, model: Model) -> None:
        """Raise an `InputError` if the rule cannot serve the model."""

    def __init_subclass__(cls) -> None:
        """A subclass of a built-in rule gets what it overrides, not the built-in's shortcuts."""
        super().__init_subclass__()
        own = vars(cls)
        if "__call__" in own and not own.keys() & {"_action", "_substeps"}:
            for name in ("_stage_count", "_action", "_end_potential", "_impulses", "_substeps"):
                setattr(cls, name, vars(DiscreteLagrangian)[name])
        elif "discrete_forces" in own:
            cls._impulses = DiscreteLagrangian._impulses  # type: ignore[method-assign]
