"""How a run keeps time.

Near t = 2e9, a double resolves only a quarter of a microsecond. So the lengths of steps are never
differences of such times. They come from the time that has elapsed since the clock's start, which
is positive whichever way the run goes, and so the motion does not depend on the origin of time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._trees import Flag
from ..typing import Scalar

EPSILON = float(np.finfo(float).eps)
TIME_TOLERANCE = 16 * EPSILON  # computed times that differ by less than this fraction are the same
_NEGLIGIBLE = 1e-6  # a fraction of a step


def time_slack(start: Scalar, elapsed: Scalar, step: Scalar = 0.0) -> Scalar:
    """Return how far a time that a user gives may be from a run's own, and count as the same.

    That is the round-off of the elapsed time, and at least that of the time itself. More of the
    latter is allowed while it is negligible beside the step, if one is given.
    """
    xp = _trees.array_module((start, elapsed, step))
    elapsed, size = xp.abs(elapsed), xp.maximum(abs(start), step)
    of_time = xp.maximum(EPSILON * size, xp.minimum(TIME_TOLERANCE * size, _NEGLIGIBLE * step))
    return xp.minimum(of_time + TIME_TOLERANCE * elapsed, xp.where(step > 0, step / 2, xp.inf))


class Clock(NamedTuple):
    """A uniform grid of times. Its points are computed, not summed, so no round-off builds up.

    With variable steps, `step` is the direction, ±1, which a diagnosis may scale to shorten them.
    """

    start: Scalar
    step: Scalar
    save_every: float = 1.0  # 0 if no step is saved for its number
    first: float = 0.0  # the number of steps that the run had taken at `start`

    def time(self, index: Scalar) -> Scalar:
        return self.start + index * self.step

    def steps_to_next_save(self, index: Scalar) -> Scalar:
        every = self.save_every
        return jnp.where(every > 0, (jnp.floor(index / every) + 1) * every - index, jnp.inf)

    def saves(self, index: Scalar) -> Flag:
        every = self.save_every
        return (every > 0) & (jnp.floor(index / every) * every == index)
