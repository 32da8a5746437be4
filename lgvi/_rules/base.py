"""What a rule must give, and the scheme that the solver makes of that."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp

from .. import _trees
from .._dynamics.validation import as_scalar, as_velocity
from .._groups import chart_of
from ..typing import Configuration, Covector, Element, Scalar, Velocity

TotalForce = Callable[[Scalar, Configuration, Velocity], Covector]
Stages = tuple[Velocity, ...]
SuitedModel: TypeAlias = Any  # a rule may ask for more than `Model` has, such as a potential energy


class DiscreteLagrangian(_trees.Settings, abc.ABC):
    """A rule: an approximation of the action over one step.

    A subclass gives `__call__`, may give `discrete_forces`, and declares its `order` of accuracy
    and whether it is `symmetric` in time. That is the whole contract. Its attributes are compiled
    in, so a rule with other values is compiled anew.
    """

    order: int = 1
    symmetric: bool = False

    @abc.abstractmethod
    def __call__(
        self, model: SuitedModel, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        """L_d for the step of length h from q, at time t, to q·f."""

    def discrete_forces(
        self,
        model: SuitedModel,
        force: TotalForce,
        t: Scalar,
        h: Scalar,
        q: Configuration,
        f: Element,
    ) -> tuple[Covector, Covector]:
        """The impulses (F⁻, F⁺) at the two ends, from the sum of all forces, `force(t, q, v)`.

        The default is h/2 times the force at each end, with the velocity of the chord.
        """
        v = _trees.scale(1 / h, model.group.chord(f)[1])
        ends = force(t, q, v), force(t + h, model.group.compose(q, f), v)
        return _trees.scale(h / 2, ends)


class Path(NamedTuple):
    """One step of length h, from q at time t to q·retract(x)."""

    t: Scalar
    h: Scalar
    q: Configuration
    x: Velocity
    stages: Stages = ()  # the unknowns inside it


class Impulses(NamedTuple):
    """The discrete forces of one step, and the work they do."""

    start: Covector
    end: Covector
    stages: tuple[Covector, ...]
    work: Scalar


class Scheme:
    """A rule for one model, as the solver sees it:

        L_d = (the value of `action` that is stationary in the stages)
              − h/2·(`end_potential` at the start + `end_potential` at the end).

    The last term stays out of the iteration, and one step's end serves the next step's start.
    This scheme needs only the contract of a rule. The built-in rules register faster ones.
    """

    stage_count = 0  # how many unknowns, each shaped like a velocity, lie inside a step

    def __init__(self, rule: DiscreteLagrangian, model: SuitedModel) -> None:
        self.rule, self.model, self.chart = rule, model, chart_of(model.group)

    def action(self, path: Path) -> Scalar:
        name, f = f"{type(self.rule).__name__}.__call__", self.chart.retract(path.x)
        return as_scalar(name, self.rule, self.model, path.t, path.h, path.q, f)

    def action_from(self, start: Velocity, path: Path) -> Scalar:
        """The action with q moved to q·exp(start) and the end left alone, to first order."""
        x = self.chart.varied(path.x, start, self.model.group.zero())
        return self.action(path._replace(q=self.chart.displace(path.q, start), x=x))

    def inner_points(self, start: Velocity, path: Path) -> list[tuple[Scalar, Configuration]]:
        """The times and configurations inside the step at which constraints hold, one a stage."""
        return []

    def end_potential(self, t: Scalar, q: Configuration) -> Scalar:
        return jnp.zeros(())

    def impulses(self, force: TotalForce, path: Path) -> Impulses:
        (t, h, q, x, _), name = path, f"{type(self.rule).__name__}.discrete_forces()"
        ends = self.rule.discrete_forces(self.model, force, t, h, q, self.chart.retract(x))
        start, end = (as_velocity(name, impulse, self.model.group.zero()) for impulse in ends)
        work = _trees.dot(_trees.add(start, end), self.chart.chord(x)[1]) / h
        return Impulses(start, end, (), work)
