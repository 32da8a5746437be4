"""A coordinate that belongs to the state but cannot move."""

import numpy as np

from ..typing import Element, Velocity
from .base import LieGroup


class Locked(LieGroup):
    """The real numbers as a discrete group: a coordinate that no step changes.

    Its dimension is zero, and its velocity is {}. The initial state sets the number, and
    derivatives reach it, but the step has no equation for it. So one model can have a joint or a
    reel either free or locked.

    Example:
        >>> group = lgvi.Product(angle=lgvi.Euclidean(), length=lgvi.Locked())
        >>> group.dim, group.zero()["length"]
        (1, {})
    """

    dim = 0

    def identity(self) -> Element:
        return np.zeros(())

    def compose(self, a: Element, b: Element) -> Element:
        return a + b

    def inverse(self, g: Element) -> Element:
        return -g

    def exp(self, v: Velocity) -> Element:
        return np.array(-0.0)  # unlike +0, it changes no number, so the compiler drops the sum

    def log(self, g: Element) -> Velocity:
        return {}

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        return v

    def zero(self) -> Velocity:
        return {}
