"""States around a given one, and a step that suits them. It needs no hypothesis."""

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints import constraints_of
from .._dynamics.linearization import highest_frequency
from .._mechanics import Model, State
from .._solver.system import checked_step
from ..typing import Configuration, Velocity
from ._flow import Path, Rule, sampled, unforced
from ._manifold import swinging_frequency
from ._measures import local_view

_SPEED = 0.5  # the largest change to a velocity, in the model's units
_LONGEST_MOVE = 0.05  # that this change may make in one step
_PHASE_PER_STEP = 0.2  # of the fastest mode, in radians


class Neighbourhood:
    """Maps coordinates in [−1, 1] to states. All zeros give the centre.

    Each position moves as far as its own stiffness would let the change of velocity carry it, and
    at most 0.5. So a stiff string is plucked gently, and a pendulum is swung wide.
    """

    def __init__(
        self, model: Model, centre: State | None, step: float | None, rule: Rule = None
    ) -> None:
        self._model, self._rule = model, rule
        self._centre = sampled(model, model.initial_state() if centre is None else centre, rule)
        local, ruler = local_view(unforced(model), self._centre)
        self._speed = (
            _SPEED if step is None else min(_SPEED, _LONGEST_MOVE / abs(checked_step(step)))
        )
        frequencies = np.sqrt(abs(np.diag(local.stiffness))) / ruler.weights
        self._reach = self._speed / np.maximum(frequencies, 2 * self._speed)
        if constraints_of(model):  # near enough to be assembled on the same branch
            self._reach = np.minimum(self._reach, 0.1 * ruler.magnitude.max())
        self.size = 2 * model.group.dim + 1

    def state(self, coordinates: np.ndarray) -> State:
        t, q, v, *_ = self._centre
        layout, (position, velocity) = _trees.Layout(v), coordinates[:-1].reshape(2, -1)
        q = _moved(self._model, q, layout.unflatten(self._reach * position))
        v = layout.unflatten(_trees.flatten_concrete(v) + self._speed * velocity)
        if not constraints_of(self._model):
            return jax.device_get(self._model.state(q, v, t + abs(coordinates[-1])))
        # Constraints may move, and be out of reach a second later.
        return jax.device_get(self._model.state(q, v, t, project=True))

    def samples(self, count: int) -> list[State]:
        """The same ones each time."""
        return list(map(self.state, np.random.default_rng(0).uniform(-1, 1, (count, self.size))))

    def suitable_step(self) -> float:
        """One that resolves the fastest mode, rounded to one figure."""
        model = unforced(self._model)
        points = [sampled(model, state, self._rule) for state in self.samples(3)]
        fastest = max(_frequency(model, point) for point in points)
        return float(f"{1 / max(fastest / _PHASE_PER_STEP, _SPEED / _LONGEST_MOVE):.0e}")


def _frequency(model: Model, point: Path) -> float:
    local = local_view(model, point)[0]
    added = swinging_frequency(model, point, local) if constraints_of(model) else 0.0
    return highest_frequency(local) + added


@compiled
def _moved(model: Model, q: Configuration, eta: Velocity) -> Configuration:
    return model.group.compose(q, model.group.exp(eta))
