"""Samples states around a given one, and chooses a step that suits them. It needs no hypothesis."""

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints import constraints_of
from .._mechanics import Model, State
from .._solver.system import checked_step
from ..typing import Configuration, Velocity
from ._flow import Rule, full_state, unforced
from ._geometry import LocalGeometry

_MAX_SPEED = 0.5  # the largest change to a velocity, in the model's units
_MAX_MOVE = 0.05  # how far that change may carry a coordinate in one step
_PHASE_PER_STEP = 0.2  # of the fastest mode, in radians


class StateSampler:
    """A map from the cube [−1, 1]^size to states, which takes the origin to a given centre.

    Each position moves as far as its own stiffness would let the change of velocity carry it, and
    at most 0.5. So a stiff string is plucked gently, and a pendulum is swung wide.
    """

    def __init__(self, model: Model, centre: State | None, step: float | None, rule: Rule) -> None:
        self._model, self._rule = model, rule
        self._centre = full_state(model, model.initial_state() if centre is None else centre, rule)
        local = LocalGeometry(unforced(model), self._centre)
        self._speed = _MAX_SPEED
        if step is not None:
            self._speed = min(_MAX_SPEED, _MAX_MOVE / abs(checked_step(step)))
        frequencies = np.sqrt(abs(np.diag(local.expansion.stiffness))) / local.weights
        self._amplitudes = self._speed / np.maximum(frequencies, 2 * self._speed)
        if constraints_of(model):  # near enough to be assembled on the same branch
            self._amplitudes = np.minimum(self._amplitudes, 0.1 * local.magnitude.max())
        self.size = 2 * model.group.dim + 1

    def state(self, coordinates: np.ndarray) -> State:
        """Return the state whose position, velocity and time are offset by these coordinates."""
        t, q, v, *_ = self._centre
        layout, (position, velocity) = _trees.Layout(v), coordinates[:-1].reshape(2, -1)
        q = _displace(self._model, q, layout.unflatten(self._amplitudes * position))
        v = layout.unflatten(_trees.flatten_concrete(v) + self._speed * velocity)
        if not constraints_of(self._model):
            return jax.device_get(self._model.state(q, v, t + abs(coordinates[-1])))
        # Constraints may move, and be out of reach a second later.
        return jax.device_get(self._model.state(q, v, t, project=True))

    def samples(self, count: int) -> list[State]:
        """Return pseudo-random states, which are the same at each call."""
        return list(map(self.state, np.random.default_rng(0).uniform(-1, 1, (count, self.size))))

    def suitable_step(self) -> float:
        """Return a step that resolves the fastest mode, rounded to one significant figure."""
        model = unforced(self._model)
        points = [full_state(model, state, self._rule) for state in self.samples(3)]
        fastest = max(LocalGeometry(model, point).highest_frequency() for point in points)
        return float(f"{1 / max(fastest / _PHASE_PER_STEP, _MAX_SPEED / _MAX_MOVE):.0e}")


@compiled
def _displace(model: Model, q: Configuration, eta: Velocity) -> Configuration:
    return model.group.compose(q, model.group.exp(eta))
