"""Non-conservative forces."""

import abc
from typing import Any

from .._groups import Element, Velocity
from .fields import Parameters
from .model import Model


class Force(Parameters):
    """A forcing term. Its fields follow the same rules as a model's."""

    @abc.abstractmethod
    def __call__(self, model: Model, t: Any, q: Element, v: Velocity) -> Velocity:
        """The force in the body frame, with the shape of v, so that its power is force·v.

        On a `Product` it may leave out the factors that it does not touch.
        """
