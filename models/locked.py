"""A coordinate that belongs to the state but cannot move."""

from typing import Any

import numpy as np

import lgvi


class Locked(lgvi.LieGroup):
    """The real numbers as a discrete group: it has dimension zero, and its velocity is {}.

    A locked reel's length lives here. It is then set by the initial state, as a free reel's is,
    and derivatives reach it, while the step has no equation for it.
    """

    @property
    def dim(self) -> int:
        return 0

    def identity(self) -> Any:
        return np.zeros(())

    def compose(self, a: Any, b: Any) -> Any:
        return a + b

    def inverse(self, g: Any) -> Any:
        return -g

    def exp(self, v: Any) -> Any:
        return np.array(-0.0)  # unlike +0, it changes no number, so the compiler drops the sum

    def log(self, g: Any) -> Any:
        return {}

    def zero(self) -> Any:
        return {}

    def adjoint(self, g: Any, v: Any) -> Any:
        return v
