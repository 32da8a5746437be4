"""How far an integrator is from each geometric property, with all forces off.

Each measure is a pure number, relative to the size of the state, so that round-off is about 1e-16
in any units. `rule` is one of lgvi's rules, None for the model's default, or a JAX function
`(model, state, step) -> State` that takes one step of any other method.
"""

import math

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints import constraints_of
from .._dynamics.lagrangian import bracket
from .._dynamics.linearization import Expansion, expansion
from .._dynamics.validation import generators
from .._errors import SimulationError
from .._groups import chart_of
from .._mechanics import Model, State
from .._solver.system import checked_step
from ..typing import Configuration, Velocity
from ._flow import Path, Rule, Ruler, path, ratio, sampled, transition_matrix, unforced
from ._manifold import tangents

_ROUND_OFF = 1e-13
_HALVINGS = 10


def local_view(model: Model, point: Path) -> tuple[Expansion, Ruler]:
    local = expansion(model, point.t, point.q, point.v)
    return local, Ruler.at(model, point.q, local.mass)


def _force_size(local: Expansion, ruler: Ruler) -> float:
    """In equilibrium the net force is only round-off, so the stiffness gives it a floor."""
    return ruler.of_covector(abs(local.force) + 1e-3 * abs(local.stiffness) @ ruler.magnitude)


def _conditioning(local: Expansion, ruler: Ruler, step: float) -> float:
    """A body on SE(3) that flies many times its own size in a step magnifies round-off."""
    return 1 + abs(step * local.ad_momentum / np.outer(ruler.weights, ruler.weights)).max() ** 2


def symplectic_defect(
    model: Model, state: State, *, step: float, steps: int = 10, rule: Rule = None
) -> float:
    """The size of AᵀΩ′A − Ω, for the derivative A of the steps and the canonical form Ω.

    Under constraints, it is taken along them.
    """
    model, step = unforced(model), checked_step(step)
    ends = path(model, state, step, steps, rule, every=steps)
    (first, ruler), (last, _) = (local_view(model, ends.at(i)) for i in (0, -1))
    A = transition_matrix(model, ends.at(0).state, step, steps, rule)

    # In these units the entries of A are of order one.
    weights = ruler.weights / math.sqrt(abs(step) * steps)
    units = np.concatenate([1 / weights, weights])
    A = A * np.outer(1 / units, units)
    before, after = (_canonical_form(local) * np.outer(units, units) for local in (first, last))
    size = (abs(A.T) @ abs(after) @ abs(A)).max() * _conditioning(first, ruler, step)
    defect = A.T @ after @ A - before
    if constraints_of(model):
        along = np.linalg.qr(tangents(model, ends.at(0), first) / units[:, None])[0]
        defect = along.T @ defect @ along
    return ratio(abs(defect).max(initial=0.0), size)


def _canonical_form(local: Expansion) -> np.ndarray:
    """ω = η₁·δp₂ − η₂·δp₁ + p·[η₁, η₂], since the momentum is in the body frame."""
    identity = np.eye(len(local.mass))
    return np.block([[local.ad_momentum, identity], [-identity, 0 * identity]])


@compiled
def flat_generators(model: Model, q: Configuration) -> dict[str, jax.Array]:
    return {name: _trees.flatten(xi) for name, xi in generators(model, q).items()}


def momentum_change(
    model: Model, state: State, *, step: float, steps: int = 10, rule: Rule = None
) -> dict[str, float]:
    """The change in the momentum map of each declared symmetry."""
    model, step = unforced(model), checked_step(step)
    ends = path(model, state, step, steps, rule, every=steps)
    a, b = ends.at(0), ends.at(-1)
    local, ruler = local_view(model, a)
    size = max(ruler.of_covector(a.p), ruler.of_covector(b.p))
    size += _force_size(local, ruler) * abs(step) * steps
    xi_a, xi_b = (jax.device_get(flat_generators(model, end.q)) for end in (a, b))
    return {
        name: ratio(
            abs(
                _trees.flatten_concrete(b.p) @ xi_b[name]
                - _trees.flatten_concrete(a.p) @ xi_a[name]
            ),
            size * max(ruler.of_vector(xi_a[name]), ruler.of_vector(xi_b[name])),
        )
        for name in xi_a
    }


def symmetry_defect(model: Model, state: State) -> dict[str, float]:
    """How fast the Lagrangian changes along each declared symmetry. No integrator is involved."""
    model = unforced(model)
    return symmetry_defect_at(model, sampled(model, state))


def symmetry_defect_at(model: Model, point: Path) -> dict[str, float]:
    local, ruler = local_view(model, point)
    p = _trees.flatten_concrete(point.p)
    force_size = _force_size(local, ruler)
    return {
        name: ratio(
            abs(local.force @ xi + p @ (rate + turn)),
            force_size * ruler.of_vector(xi)
            + ruler.of_covector(p) * ruler.of_vector(abs(rate) + abs(turn)),
        )
        for name, (xi, rate, turn) in jax.device_get(_variations(model, point.q, point.v)).items()
    }


@compiled
def _variations(model: Model, q: Configuration, v: Velocity) -> dict[str, list[jax.Array]]:
    """Each generator ξ, and the two terms of the change that it makes in v: ξ̇ + [v, ξ]."""
    group = model.group
    xi, rate = jax.jvp(
        lambda eta: generators(model, chart_of(group).displace(q, eta)), (group.zero(),), (v,)
    )
    return {
        name: [_trees.flatten(part) for part in (xi[name], rate[name], bracket(group, v, xi[name]))]
        for name in xi
    }


def reversibility_error(
    model: Model, state: State, *, step: float, steps: int = 10, rule: Rule = None
) -> float:
    """The distance from the start, after some steps forward and as many back."""
    model, step = unforced(model), checked_step(step)
    out = path(model, state, step, steps, rule, every=steps)
    back = path(model, out.at(-1).state, -step, steps, rule, every=steps).at(-1)
    local, ruler = local_view(model, out.at(0))
    distance = ruler.distance(model, out.at(0), back, step, via=out.at(-1))
    return distance / math.sqrt(_conditioning(local, ruler, step))


def observed_order(
    model: Model, state: State, *, step: float, steps: int = 16, rule: Rule = None
) -> float:
    """The order seen as the step is halved from 4 × `step`, over a time of `steps` × `step`.

    It is read from the finest runs that still differ by more than round-off. If too few do, the
    rule is as good as exact here, and the result is infinite.
    """
    model, duration = unforced(model), steps * checked_step(step)
    start = sampled(model, state, rule)
    _, ruler = local_view(model, start)
    differences: list[float] = []
    previous = None
    counts = [max(1, steps // 4) * 2**k for k in range(_HALVINGS + 1)]
    for count in counts:
        try:
            end = path(model, state, duration / count, count, rule, every=count).at(-1)
        except SimulationError:
            if count == counts[-1]:
                raise
            differences, previous = [], None  # the step is still too long
            continue
        if previous is not None:
            difference = ruler.distance(model, previous, end, duration, via=start)
            if difference < _ROUND_OFF * math.sqrt(count):
                break
            differences.append(difference)
            orders = -np.diff(np.log2(differences[-4:]))
            if len(orders) == 3 and np.ptp(orders) < 0.05 and orders[-1] > 0.5:
                break  # it has settled
        previous = end
    return math.log2(differences[-2] / differences[-1]) if len(differences) > 1 else math.inf
