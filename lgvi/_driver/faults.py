"""Flaws of a model at a point, which no step cures. Each function gives the cause, or ""."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import numpy as np

from .. import _trees
from .._backend import compile_partial
from .._dynamics.constraints import constraints_of
from .._dynamics.lagrangian import scalar_lagrangian
from .._dynamics.linearization import (
    MAX_DENSE_COORDINATES,
    expansion,
    first_derivatives,
    inertia_of,
    lagrangian_gradient,
    sparse_expansion,
)
from .._dynamics.validation import limit_margins
from .._groups import chart_of
from .._mechanics import Force, Model
from .._solver.forces import force_terms
from .._stepping.events.user_functions import conditions
from .._stepping.inputs import LoopInputs
from .._stepping.sample import Sample
from .._stepping.state import LoopState, Status
from .._tracing import nonfinite
from .._trees import Tree
from ..typing import Array, Element, Scalar, Velocity

_MOST_NAMED = 6
_NEARLY_SINGULAR = 1e-2


def at_state(inputs: LoopInputs, carry: LoopState) -> str:
    """Where the velocity is not known."""
    model, (t, q, _) = inputs.system.model, carry.solver.state
    point = t, q, model.group.zero()
    return _in_lagrangian(model, *point) or _in_mass(model, *point) or _in_events(inputs, *point)


def unmeasured(inputs: LoopInputs, carry: LoopState) -> str:
    """Why a state has no velocity or no energy."""
    last_resort = "no velocity gives this momentum. Check that p = ∂L/∂v can be inverted."
    return f"At t = {carry.t:.10g}, {at_state(inputs, carry) or last_resort}"


def bad_start(inputs: LoopInputs, carry: LoopState) -> str:
    gaps = carry.adaptive.values.values if carry.adaptive else ()
    if carry.status != Status.RUNNING or np.isnan(gaps).any():
        return unmeasured(inputs, carry)
    for name, excess in passed_limits(inputs, carry).items():
        return (
            f"The start is past the model's limit {name!r}, by {excess:.6g}. "
            "Start inside it, or change the field that sets it."
        )
    return ""


def passed_limits(inputs: LoopInputs, carry: LoopState) -> dict[str, float]:
    """Those that a start is beyond, and by how much."""
    gaps = carry.adaptive.values.values if carry.adaptive and carry.status == Status.RUNNING else ()
    pairs = zip(inputs.config.triggers, gaps, strict=False)
    return {trigger.name: -gap for trigger, gap in pairs if trigger.is_limit and gap < 0}


def within_step(inputs: LoopInputs, h: float, start: Sample) -> str:
    model, forces = inputs.system.model, inputs.system.forces
    displaced = compile_partial(_displaced, (model, start.q, start.v), 0.0)
    for lapse in (0.0, h / 2, h):
        point = start.t + lapse, displaced(lapse), start.v
        cause = _in_lagrangian(model, *point) or ("" if lapse else _in_mass(model, *point))
        if cause := cause or _in_forces(model, forces, *point) or _in_events(inputs, *point):
            return f"at t = {point[0]:.10g}, {cause}"
    return locked(model, h, start) or locked(model, 2 * h, start)


def locked(model: Model, h: float, start: Sample) -> str:
    """By constraints that move with time, and can be met no further."""
    is_small = model.group.dim <= MAX_DENSE_COORDINATES
    if is_small and (name := constraints_of(model).infeasible_near(float(start.t + h), start.q)):
        return (
            f"the mechanism locks. At t = {start.t + h:.10g} no position nearby meets the "
            f"constraint {name!r} along with the others. Stop the run before that, or change what "
            "drives it."
        )
    return ""


def _displaced(model: Model, q: Element, v: Velocity, lapse: Scalar) -> Element:
    return chart_of(model.group).displace(q, _trees.scale(lapse, v))


def fastest_spin(model: Model, at: Sample) -> float:
    """In radians a second."""
    if not chart_of(model.group).rotations(at.q):
        return 0.0
    lapse = 1e-6 / (abs(_trees.flatten_concrete(at.v)).max() or 1.0)
    moved = compile_partial(_displaced, (model, at.q, at.v), 0.0)(lapse)
    pairs = zip(*map(chart_of(model.group).rotations, (at.q, moved)), strict=True)
    return max(np.sqrt(((b - a) ** 2).sum(axis=(-2, -1)) / 2).max() for a, b in pairs) / lapse


def _in_lagrangian(model: Model, *point: Tree) -> str:
    value, *derivatives = first_derivatives(model, *point)
    subject = f"the Lagrangian of {type(model).__name__}"
    if not _finite(value):
        place = nonfinite.describe_origin(scalar_lagrangian, model, *point)
        return f"{subject} is not finite.{place} {nonfinite.VALUE_ADVICE}"
    if not _finite(derivatives):
        place = nonfinite.describe_origin(lagrangian_gradient, model, *point)
        return f"a derivative of {subject} is not finite.{place} {nonfinite.DERIVATIVE_ADVICE}"
    return ""


def _in_mass(model: Model, t: Scalar, q: Element, v: Velocity) -> str:
    name, local = type(model).__name__, sparse_expansion(model, t, q, v)
    if local is None:
        return ""
    if not _finite(local.mass.data):
        return f"∂²L/∂v² of {name} is not finite. {nonfinite.DERIVATIVE_ADVICE}"
    sizes = abs(local.mass).max(axis=1).toarray().ravel()
    if sizes.all():
        if len(sizes) > MAX_DENSE_COORDINATES:
            return ""
        values, vectors = np.linalg.eigh(local.mass.toarray() / np.sqrt(np.outer(sizes, sizes)))
        weakest = np.argmin(abs(values))
        if abs(values[weakest]) > 1e-12:
            return ""
    idle = direction(vectors[:, weakest], v) if sizes.all() else _names(sizes == 0, v)
    return (
        f"{name} has no inertia in {idle}: ∂²L/∂v² is singular. Give each coordinate a kinetic "
        "energy, or take it out of the group."
    )


def _in_forces(model: Model, forces: tuple[Force, ...], *point: Tree) -> str:
    terms = force_terms(model, forces)
    values = compile_partial(_loads, (model, forces, *point))() if terms else []
    for i, (term, value) in enumerate(zip(terms, values, strict=True)):
        if not _finite(value):
            place = nonfinite.describe_origin(
                lambda *args, i=i: _loads(*args)[i], model, forces, *point
            )
            return (
                f"the force {term.name} is not finite (NaN or infinite).{place} {nonfinite.VALUE_ADVICE} "
                "For a direction that may be undefined, write v / jnp.sqrt(v @ v + tiny**2)."
            )
    return ""


def _loads(model: Model, forces: tuple[Force, ...], *point: Tree) -> list[jax.Array]:
    return [_trees.flatten(term.force(*point)) for term in force_terms(model, forces)]


def _in_events(inputs: LoopInputs, *point: Tree) -> str:
    config, model = inputs.config, inputs.system.model
    if inputs.parameters and config.triggers:
        gaps = compile_partial(
            _gaps, (inputs.static_config, model, inputs.parameters.levels, *point)
        )()
        for i in np.flatnonzero(np.isnan(gaps))[:1]:
            return f"{config.triggers[i].title} gives NaN. {nonfinite.VALUE_ADVICE}"
    return ""


def _gaps(config: _trees.Static, *arguments: Tree) -> jax.Array:
    return conditions(config.value.triggers, *arguments)


def limits_at(inputs: LoopInputs, *point: Tree) -> dict[str, jax.Array]:
    return (
        compile_partial(limit_margins, (inputs.system.model, *point))()
        if inputs.system.code.limits
        else {}
    )


def _finite(tree: Tree) -> bool:
    return bool(np.isfinite(_trees.flatten_concrete(tree)).all())


def _names(chosen: np.ndarray, v: Velocity) -> str:
    names = _trees.coordinate_names(v, "v")
    return ", ".join(names[i] for i in np.flatnonzero(chosen)[:_MOST_NAMED])


def direction(vector: np.ndarray, v: Velocity) -> str:
    """Of a unit vector of velocities."""
    involved = abs(vector) > 1e-3
    return "a combination of " * bool(involved.sum() > 1) + _names(involved, v)


def negative_inertia(model: Model, at: Sample) -> str:
    """The direction in which the mass matrix is negative."""
    if model.group.dim > MAX_DENSE_COORDINATES:  # its alarm came of p·v < 0
        shares = _trees.flatten_concrete(at.p) * _trees.flatten_concrete(at.v)
        return _names(shares < shares.min() / 2, at.v) if shares.sum() < 0 else ""
    mass = expansion(model, at.t, at.q, at.v).mass
    sizes = abs(mass).max(axis=1)
    if not (_finite(mass) and sizes.all()):
        return ""
    values, vectors = np.linalg.eigh(mass / np.sqrt(np.outer(sizes, sizes)))
    return direction(vectors[:, 0], at.v) if values[0] < 0 else ""


def nearly_singular(model: Model, first: Sample, *samples: Sample) -> str:
    """A sentence, if the mass matrix at one of the samples is a small share of the first's."""
    from scipy.linalg import LinAlgError, eigh

    usual, *masses = (expansion(model, at.t, at.q, at.v).mass for at in (first, *samples))
    try:
        values, vectors = min((eigh(mass, usual) for mass in masses), key=lambda x: abs(x[0][0]))
    except (LinAlgError, ValueError):  # not definite, or not finite
        return ""
    if abs(values[0]) > _NEARLY_SINGULAR:
        return ""
    weakest = vectors[:, 0] * np.sqrt(np.diag(usual))
    return (
        " The mass matrix is nearly singular there: the inertia in "
        f"{direction(weakest / np.linalg.norm(weakest), first.v)} is {abs(values[0]):.1g} of what "
        "it was. If that is the pole of some angles, use SO3() or Cartesian coordinates instead."
    )


def jump(inputs: LoopInputs, h: float, start: Sample, mean_velocity: Array) -> tuple[str, bool]:
    """A jump in a force, between the velocity and the `mean_velocity` that Newton's method ended on.

    With it comes whether the method ended on the jump itself.
    """
    model, forces = inputs.system.model, inputs.system.forces
    terms, v = force_terms(model, forces), _trees.flatten_concrete(start.v)
    names = [f"the force {term.name}" for term in terms]
    if not _finite(mean_velocity):
        return "", False
    loads = compile_partial(_loads_of_step, (model, forces, start.t, start.q, h), v, 0.0)

    def load(i: int, part: float, share: float) -> np.ndarray:
        return np.asarray(loads(v + share * (mean_velocity - v), part)[i])

    for i, name in enumerate([*names, f"the force ∂L/∂q of {type(model).__name__}"]):
        for part in (0.5, 1.0) if i == len(terms) or not terms[i].is_held else ():
            found = _discontinuity(partial(load, i, part))
            if found is not None:
                where, sizes = found
                k = int(np.argmax(sizes))
                speed = abs(h * sizes[k] / inertia_of(model, start.t, start.q, start.v, k))
                cause = (
                    f"{name} jumps by {sizes[k]:.3g} in {_names(np.arange(len(v)) == k, start.v)}, "
                    "and the motion sticks on the jump, where no step has a solution. Smooth it: "
                    f"write jnp.tanh(v / {speed / 100:.0e}) for jnp.sign(v), v / jnp.sqrt(v @ v + "
                    f"{speed / 100:.0e}**2) for v / norm(v), and likewise for a jump in q."
                )
                return cause, abs(where - 1) < 1e-3
    return "", False


def _loads_of_step(
    model: Model, forces: tuple[Force, ...], t: Scalar, q: Element, h: Scalar, u: Tree, part: Scalar
) -> list[jax.Array]:
    v = _trees.Layout(model.group.zero()).unflatten(u)
    point = t + part * h, _displaced(model, q, v, part * h), v
    return [*_loads(model, forces, *point), lagrangian_gradient(model, *point)[2]]


def _discontinuity(f: Callable[[float], np.ndarray]) -> tuple[float, np.ndarray] | None:
    """By bisection towards the greater change, which ends by shrinking unless there is a jump."""

    def change(a: float, b: float) -> float:
        return float(np.nan_to_num(abs(f(b) - f(a)).max(initial=0.0)))

    grid = np.linspace(-1.01, 3, 17)
    a, b = max(pairwise(grid), key=lambda ends: change(*ends))
    changes = []
    for _ in range(16):
        a, b = max((a, (a + b) / 2), ((a + b) / 2, b), key=lambda ends: change(*ends))
        changes.append(change(a, b))
    is_jump = changes[-1] > 0 and changes[-8] / 3 < changes[-1] < 3 * changes[-8]
    return (a, abs(f(b) - f(a))) if is_jump else None
