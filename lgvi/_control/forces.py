"""What a control does: over one interval, and over a whole plan."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._mechanics import Force, Model
from .._mechanics.force import Scheduled
from ..typing import Array, Configuration, Covector, Given, Scalar, Velocity

OfControl = Callable[[Scalar, Configuration, Velocity, Array], Given]
_ROUNDING = 1e-12  # so that at the start of an interval, its own u holds


class SteadyControl(Force):
    law: OfControl
    u: jax.Array

    def __call__(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        return self.law(t, q, v, self.u)


class PlannedControl(Scheduled):
    """`law(t, q, v, u)`, with each u held over one of equal intervals. Outside them, u is zero."""

    law: OfControl
    u: Array
    start: float
    duration: float

    @property
    def breakpoints(self) -> np.ndarray:
        return self.start + np.arange(len(self.u) + 1) * (self.duration / len(self.u))

    def as_at(
        self, moment: Scalar, model: Model, t: Scalar, q: Configuration, v: Velocity
    ) -> Covector:
        count, share = len(self.u), (moment - self.start) / self.duration
        interval = jnp.clip(jnp.floor(share * count + _ROUNDING), 0, count - 1).astype(int)
        is_planned = (share >= -_ROUNDING) & (share <= 1 + _ROUNDING)
        return self.law(t, q, v, jnp.where(is_planned, jnp.asarray(self.u)[interval], 0.0))
