"""Whether a step is too long for a rule to be stable at the model's highest frequency."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import compiled
from .._dynamics.linearization import highest_frequency, sparse_expansion
from .._errors import InputError
from .._groups import Euclidean
from .._mechanics import MechanicalModel
from .._rules import DiscreteLagrangian
from .._solver.system import DiscreteSystem
from .._stepping.sample import Sample
from ..typing import Configuration, Scalar, Velocity

_MARGIN = 0.5  # a model stiffens as it moves
_SURELY_STABLE = 1.0  # step × frequency, below which the rule's limit is not worth a compilation


class Stiffness(NamedTuple):
    frequency: float  # the model's highest, in rad/s
    limit: float  # of step × frequency, for the rule

    def is_unstable(self, step: float) -> bool:
        return abs(step) * self.frequency > self.limit

    @property
    def stable_step(self) -> float:
        return _MARGIN * self.limit / self.frequency

    @property
    def cause(self) -> str:
        return (
            f"The model's highest frequency, {self.frequency:.4g} rad/s, makes this rule unstable. "
            "If that is of a small vibration, an implicit rule such as midpoint can step over it."
        )


def stiffness(system: DiscreteSystem, step: float, *samples: Sample) -> Stiffness:
    """At the first of the samples where the step is unstable, or else at the last."""
    for sample in samples:
        frequency = highest_frequency(sparse_expansion(system.model, sample.t, sample.q, sample.v))
        is_near = abs(step) * frequency > _SURELY_STABLE
        found = Stiffness(frequency, stability_limit(system.rule) if is_near else math.inf)
        if found.is_unstable(step):
            break
    return found


class _Spring(MechanicalModel):
    group = Euclidean()

    def kinetic_energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        return v**2 / 2

    def potential_energy(self, t: Scalar, q: Configuration) -> Scalar:
        return q**2 / 2


@compiled
def _half_traces(rule: DiscreteLagrangian, steps: np.ndarray) -> jax.Array:
    """On a unit spring L_d = (a·q² + c·q′²)/2 − b·q·q′, which is stable while |a + c| ≤ 2|b|."""

    def half_trace(h: jax.Array) -> jax.Array:
        L = jax.vmap(lambda q, f: jnp.asarray(rule(_Spring(), 0.0, h, q, f)))
        start, end, both = L(np.array([1.0, 0.0, 1.0]), np.array([-1.0, 1.0, 0.0]))
        return (start + end) / (start + end - both)

    return jax.vmap(half_trace)(jnp.asarray(steps))


def stability_limit(rule: DiscreteLagrangian) -> float:
    steps = np.arange(1, 1000) / 50
    try:
        unstable = abs(np.asarray(_half_traces(rule, steps))) > 1 + 1e-9
    except (InputError, AttributeError, LookupError, TypeError, ValueError):
        return 2.0  # a rule for one model alone; such rules are mostly of Verlet's kind
    return float(steps[unstable.argmax()] - steps[0]) if unstable.any() else math.inf
