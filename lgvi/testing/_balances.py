"""With the forces on: momentum changes by their impulse, and energy by their work.

The impulse and the work are integrated here from the saved states, by the trapezoidal rule, and
not taken from the integrator. So an imbalance is not round-off, but falls with the step.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints.function import ConstraintFunction
from .._dynamics.lagrangian import scalar_lagrangian
from .._mechanics import Force, Model, State
from .._solver.forces import force_terms
from .._solver.system import checked_step
from ..typing import Array, Configuration, Covector, Scalar, Velocity
from ._flow import Path, Rule, path, ratio, without
from ._measures import flat_generators

_ROUND_OFF = 1e-14


class _Ledger(NamedTuple):
    amount: Array
    terms: Array  # the size of what the amount is a sum of
    supply: Array  # the rate at which it should change
    turnover: Array  # the size of what that rate is a sum of


def momentum_imbalance(
    model: Model,
    state: State,
    *,
    step: float,
    steps: int = 10,
    rule: Rule = None,
    forces: Iterable[Force] = (),
) -> dict[str, float]:
    """For each symmetry, the momentum's change less the impulse, as a share of the impulse."""
    return imbalances(model, state, step, steps, rule, tuple(forces))[0]


def energy_imbalance(
    model: Model,
    state: State,
    *,
    step: float,
    steps: int = 10,
    rule: Rule = None,
    forces: Iterable[Force] = (),
) -> float:
    """The energy's change less the work, as a share of the work, or of the energy if that is 0."""
    return imbalances(model, state, step, steps, rule, tuple(forces))[1]


def imbalances(
    model: Model, state: State, step: float, steps: int, rule: Rule, forces: tuple[Force, ...]
) -> tuple[dict[str, float], float]:
    model = without(model, "limits")  # a drawn state may lie beyond one
    points = path(model, state, checked_step(step), steps, rule, forces)
    momenta, energy = jax.device_get(_ledgers(model, forces, points))

    def imbalance(ledger: _Ledger) -> float:
        supplied = np.cumsum((ledger.supply[:-1] + ledger.supply[1:]) / 2 * np.diff(points.t))
        missing = abs(ledger.amount[1:] - ledger.amount[0] - supplied).max(initial=0.0)
        size = ledger.turnover.mean() * np.ptp(points.t) or ledger.terms.max()
        return ratio(max(missing - _ROUND_OFF * steps**0.5 * ledger.terms.max(), 0.0), size)

    return {name: imbalance(ledger) for name, ledger in momenta.items()}, imbalance(energy)


@compiled
def _ledgers(model: Model, forces: tuple[Force, ...], points: Path) -> Any:
    def ledgers(
        t: Scalar, q: Configuration, v: Velocity, p: Covector, reactions: dict[str, np.ndarray]
    ) -> tuple[dict[str, _Ledger], _Ledger]:
        terms = [term.force(t, q, v) for term in force_terms(model, forces)]
        F = _trees.flatten(_trees.add(model.group.zero(), *terms))
        L, rate = jax.value_and_grad(scalar_lagrangian, 1)(model, t, q, v)
        if reactions:  # a constraint that moves does work
            moving = ConstraintFunction(model).rate(t, q, model.group.zero())
            rate += _trees.dot(reactions, {name: moving[name] for name in reactions})
        v, p = _trees.flatten(v), _trees.flatten(p)

        def ledger(xi: jax.Array, less: Scalar = 0.0, less_rate: Scalar = 0.0) -> _Ledger:
            amount, terms = p @ xi - less, jnp.abs(p).sum() * jnp.abs(xi).max() + jnp.abs(less)
            return _Ledger(amount, terms, F @ xi - less_rate, abs(F) @ abs(xi) + jnp.abs(less_rate))

        momenta = {name: ledger(xi) for name, xi in flat_generators(model, q).items()}
        return momenta, ledger(v, L, rate)

    return jax.vmap(ledgers)(*points)
