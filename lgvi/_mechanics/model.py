"""Models: a group and a Lagrangian."""

import abc
import functools
from typing import TYPE_CHECKING, ClassVar

import jax

from .. import checks
from .._backend.functions import compiled
from .._dynamics.constraints.holonomic import is_constrained
from .._dynamics.constraints.projection import assembled
from .._dynamics.continuation import with_same_motion
from .._dynamics.state import State, plain_motion
from .._dynamics.validation import checked_group, checked_lagrangian, require_group
from .._errors import InputError
from .._fields.parameters import Parameters
from .._groups import LieGroup, chart_of
from .._groups.shapes import shaped_like
from .._tracing import nonfinite
from ..typing import Configuration, Covector, Element, Given, Scalar, Velocity


class Model(Parameters):
    """A Lagrangian on a Lie group.

    Annotated class attributes are the model's fields, given by keyword and frozen. Floats and
    arrays are data: a new value never recompiles, and `jax.grad` reaches it. Fields declared
    `int`, `bool` or `str` are structure.

    A subclass sets `group`, as an attribute or a property, and writes its methods in `jax.numpy`.
    They take the time t, an element q, and the velocity v = q⁻¹q̇ in the body frame.
    """

    # The unit and meaning of each field, argument of initial_state, observable, symmetry and
    # factor, by name. A subclass lists only what it adds.
    glossary: ClassVar[dict[str, tuple[str, str]]] = {}

    if TYPE_CHECKING:

        @property
        def group(self) -> LieGroup: ...

    @abc.abstractmethod
    def lagrangian(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        """A scalar."""

    def force(self, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        """The model's own non-conservative force. It may leave out factors of a `Product`."""
        return self.group.zero()

    def symmetries(self, q: Configuration) -> dict[str, Velocity]:
        """The velocity that each symmetry generates at q. Each gives a momentum map."""
        return {}

    def observables(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        """Arrays by name, to be saved with a run."""
        return {}

    def limits(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        """Scalars that must not turn negative. A run stops at the first, and gives its name."""
        return {}

    def constraints(self, t: Scalar, q: Configuration) -> dict[str, Scalar]:
        """Arrays by name that must stay zero. They may be redundant."""
        return {}

    def state(self, q: Given, v: Given, t: Given = 0.0, project: bool = False) -> State:
        """The state with this configuration and velocity: its momentum is ∂L/∂v.

        They are brought onto the constraints. Unless `project` is set, they must be right to
        about three decimals.
        """
        group = require_group(self)
        q, v = plain_motion(self, "q", q), plain_motion(self, "v", v, rate=True)
        t, q, v = (
            checks.number("t", t, unit="s"),
            chart_of(group).checked("q", q),
            shaped_like("v", v, group.zero()),
        )
        if is_constrained(self):
            q, v = assembled(self, t, q, v, bool(project))
        q, p = _phase_point(self, t, q, v)
        try:
            shaped_like("p", p, v)
        except InputError:
            raise InputError(
                f"The momentum ∂L/∂v of {type(self).__name__} is not finite at this q and v."
                f"{nonfinite.origin(_momentum, self, t, q, v)} {nonfinite.VALUE} "
                f"{nonfinite.DERIVATIVE}"
            ) from None
        return State(t, q, p)

    def initial_state(self) -> State:
        """Where scenarios and checks start. An override's keyword arguments all have defaults."""
        group = require_group(self)
        options = {"project": True} if is_constrained(self) else {}
        return self.state(group.identity(), group.zero(), **options)

    def continue_from(self, model: "Model", state: State) -> State:
        """The state in which a phase starts, from the model and the last state of the one before.

        By default it keeps q and v. An override must keep the time.
        """
        return with_same_motion(self, model, state)


def _momentum(model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
    checked_group(model)
    return jax.grad(functools.partial(checked_lagrangian, model), 2)(t, q, v)


@compiled
def _phase_point(
    model: Model, t: Scalar, q: Configuration, v: Velocity
) -> tuple[Element, Velocity]:
    """q goes through too, which makes JAX arrays of it at no further cost."""
    return q, _momentum(model, t, q, v)


class MechanicalModel(Model):
    """A model whose Lagrangian is its kinetic energy less its potential energy."""

    @abc.abstractmethod
    def kinetic_energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        """A scalar."""

    @abc.abstractmethod
    def potential_energy(self, t: Scalar, q: Configuration) -> Scalar:
        """A scalar."""

    def lagrangian(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        return self.kinetic_energy(t, q, v) - self.potential_energy(t, q)
