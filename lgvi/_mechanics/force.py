"""Non-conservative forces, which enter a step by the discrete Lagrange–d'Alembert principle."""

import abc

from .._errors import InputError
from .._fields.parameters import Parameters
from ..typing import Configuration, Covector, Scalar, Velocity
from .model import Model


class Force(Parameters):
    """A non-conservative force, to be listed in a run's `forces`.

    A subclass gives `__call__`. It may also give `breakpoints`, the times at which it jumps, so
    that a step ends on each; and `cautions(model, t, q, v)`, as a model does. Its fields follow the
    same rules as a model's.

    Raises:
        InputError: If a field is missing or unknown, or its value fails its check.

    Example:
        >>> class Torque(lgvi.Force):
        ...     size: float = 1.0
        ...
        ...     def __call__(self, model, t, q, v):
        ...         return jnp.array([0.0, 0.0, self.size])
        >>> body = lgvi.get_model("rigid-body")()
        >>> end = lgvi.advance(body, body.initial_state(), step=0.1, steps=10, forces=[Torque()])
        >>> round(float(end.p[2]), 2)
        1.0
    """

    @abc.abstractmethod
    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        """Return the force in the body frame, with the shape of v, so that its power is force·v.

        On a `Product` it may leave out the factors that it does not touch.
        """


class Held(Force):
    """A force that is sampled at the start of each step and held, in the body frame, to its end.

    This is a digital controller's zero-order hold. It has to be an item of `forces` itself, as
    only the solver knows where a step starts.

    Args:
        force: The force to sample.

    Raises:
        InputError: If that is no `Force`.

    Example:
        >>> class Ramp(lgvi.Force):
        ...     def __call__(self, model, t, q, v):
        ...         return jnp.array([0.0, 0.0, t])
        >>> body = lgvi.get_model("rigid-body")()
        >>> end = lgvi.advance(body, body.initial_state(), step=0.1, forces=[lgvi.Held(Ramp())])
        >>> float(abs(end.p[2]))  # the ramp was zero at the start of the step
        0.0
    """

    force: Force

    def __init__(self, force: Force) -> None:
        if not isinstance(force, Force):
            raise InputError(f"Held needs an instance of a subclass of lgvi.Force. Got {force!r}.")
        super().__init__(force=force)

    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        """Raise an `InputError`, since only the solver can evaluate a held force."""
        raise InputError(
            "A Held force cannot be called by another force, which would lose the hold. "
            "List it in forces, or wrap the outer force in Held."
        )


class Scheduled(Force):
    """A force that goes from one smooth law to the next at set times."""

    @abc.abstractmethod
    def as_at(
        self, moment: Scalar, model: Model, t: Scalar, q: Configuration, v: Velocity
    ) -> Covector:
        """Return the force at (t, q, v) by the law that holds at the time `moment`."""

    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        return self.as_at(t, model, t, q, v)
