"""Non-conservative forces."""

import abc

from .._errors import InputError
from .._fields.parameters import Parameters
from ..typing import Configuration, Covector, Scalar, Velocity
from .model import Model


class Force(Parameters):
    """A forcing term. Its fields follow the same rules as a model's."""

    @abc.abstractmethod
    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        """The force in the body frame, with the shape of v, so that its power is force·v.

        On a `Product` it may leave out the factors that it does not touch.
        """


class Held(Force):
    """A force that is sampled at the start of each step and held, in the body frame, to its end.

    This is a digital controller's zero-order hold. It has to be an item of `forces` itself, as
    only the solver knows where a step starts.
    """

    force: Force

    def __init__(self, force: Force) -> None:
        if not isinstance(force, Force):
            raise InputError(f"Held needs an instance of a subclass of lgvi.Force. Got {force!r}.")
        super().__init__(force=force)

    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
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
        """By the law that holds at that moment."""

    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        return self.as_at(t, model, t, q, v)
