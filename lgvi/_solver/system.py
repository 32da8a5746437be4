"""Checks what a user asks to integrate, and gathers it into one pytree."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from .. import _trees, checks
from .._dynamics.constraints.holonomic import Constraints, is_constrained, misfit_method
from .._dynamics.constraints.projection import TYPED, require_assembled
from .._dynamics.state import plain_motion
from .._dynamics.validation import (
    checked_group,
    checked_lagrangian,
    outputs,
    traced_point,
    users_factors,
)
from .._errors import InputError, warn_of_accuracy
from .._fields.switches import specialize
from .._groups import chart_of
from .._groups.shapes import shaped_like
from .._mechanics import Force, Held, MechanicalModel, Model, State
from .._newton.iteration import FindRoot
from .._rules import Composition, DiscreteLagrangian, Galerkin, Midpoint, Trapezoidal, Verlet
from .._rules.base import Path
from .._rules.composition import substeps
from .._rules.schemes import require_suited, scheme_of
from .._rules.verlet import is_separable
from .._tracing import jaxprs
from .._tracing.memoization import memoized_call
from .._tracing.traces import TraceKey, abstract_values, trace_function
from .._trees import Tree
from ..typing import Given
from .integrator import Integrator, force_terms

_BUILT_IN = (Composition, Galerkin, Midpoint, Trapezoidal, Verlet)


class Behaviour(NamedTuple):
    """What a system's code does now, so that compiled code is never stale."""

    key: tuple[TraceKey, ...]
    limits: list[str]  # by name
    has_frequency: bool  # whether `highest_frequency` is one of its observables
    may_hang: bool  # whether it has a `while_loop`
    products: int  # the multiplications in its large matrix products
    doubts: tuple[str, ...]


class DiscreteSystem(NamedTuple):
    model: Model
    forces: tuple[Force, ...]
    static_rule: _trees.Static
    static_behaviour: _trees.Static

    @property
    def rule(self) -> DiscreteLagrangian:
        return self.static_rule.value

    @property
    def behaviour(self) -> Behaviour:
        return self.static_behaviour.value

    def integrator(self, find_root: FindRoot) -> Integrator:
        return Integrator(self.model, self.forces, self.rule, find_root)


def checked_system(
    model: Given, rule: Given, forces: Given, *, saves: bool = True
) -> DiscreteSystem:
    """Unless it `saves` states, the model's symmetries, observables and limits are not called."""
    _require_instance("model", model, Model)
    if rule is None:
        rule = Verlet() if isinstance(model, MechanicalModel) else Midpoint()
    _require_instance("rule", rule, DiscreteLagrangian)
    require_suited(rule, model)
    model, forces = specialize(model), tuple(map(specialize, as_forces(forces)))
    now = _behaviour_now(model, rule, forces, saves)
    for doubt in filter(None, (*now.doubts, misfit_method(model))):
        warn_of_accuracy(doubt)
    return DiscreteSystem(model, forces, _trees.Static(rule), _trees.Static(now, now.key))


def has_changed(system: DiscreteSystem) -> bool:
    """Whether the code of a system that saves no states computes something else by now."""
    now = _behaviour_now(system.model, system.rule, system.forces, False)
    pairs = zip(now.key, system.behaviour.key, strict=True)
    # A bare object stands for code that cannot be seen into, and equals no other.
    return any(a.program != b.program if type(a.unseen) is object else a != b for a, b in pairs)


def _behaviour_now(
    model: Model, rule: DiscreteLagrangian, forces: tuple[Force, ...], saves: bool
) -> Behaviour:
    parts = rule, substeps(rule)[0]
    own_rule = None if all(type(part) in _BUILT_IN for part in parts) else parts[1]
    return memoized_call(_behaviour, *abstract_values((model, forces, 0.0)), own_rule, saves)


def as_forces(given: Given) -> tuple[Force, ...]:
    forces = tuple(given) if isinstance(given, Iterable) else (given,)
    for force in forces:
        _require_instance("Each of forces", force, Force)
    return forces


def _behaviour(
    model: Model,
    forces: tuple[Force, ...],
    offset: Tree,
    own_rule: DiscreteLagrangian | None,
    saves: bool,
) -> Behaviour:
    name = type(model).__name__
    traces = [trace_function(name, _motion, model, offset)]
    for force in forces:
        inner = force.force if isinstance(force, Held) else force
        traces.append(
            trace_function(f"The force {type(inner).__name__}", _force, model, force, offset)
        )
    if own_rule is not None:
        traces.append(
            trace_function(f"The rule {type(own_rule).__name__}", _rule, model, own_rule, offset)
        )
    if saves:
        traces.append(trace_function(name, outputs, model, offset))
    named = traces[-1].outputs if saves else {"limits": {}, "observables": {}}
    frequency = named["observables"].get("highest_frequency")
    return Behaviour(
        key=tuple(trace.key for trace in traces),
        limits=list(named["limits"]),
        has_frequency=frequency is not None and not frequency.shape,
        may_hang=any("while" in jaxprs.primitives(trace.jaxpr) for trace in traces),
        products=jaxprs.products(traces[0].jaxpr),
        doubts=tuple(dict.fromkeys(doubt for trace in traces for doubt in trace.doubts)),
    )


def _motion(model: Model, offset: jax.Array) -> list[Tree]:
    group = checked_group(model)
    t, q, v = traced_point(group, offset)
    found: list[Tree] = [checked_lagrangian(model, t, q, v)]
    found += [term.force(t, q, v) for term in force_terms(model, ())]
    if is_constrained(model):
        found.append(OrderedDict(Constraints(model)(t, q)))
    if isinstance(model, MechanicalModel) and not is_separable(model):
        found.append(model.potential_energy(t, q))
    for factor in users_factors(group):
        _, g, u = traced_point(factor, offset)
        found += [factor.compose(factor.inverse(g), factor.exp(u)), factor.log(g)]
        found += [factor.adjoint(g, u), factor.chord(g)]
    return found


def _force(model: Model, force: Force, offset: jax.Array) -> Tree:
    return force_terms(model, [force])[-1].force(*traced_point(model.group, offset))


def _rule(model: Model, rule: DiscreteLagrangian, offset: jax.Array) -> list[Tree]:
    t, q, x = traced_point(model.group, offset)
    scheme = scheme_of(rule, model)
    path = Path(t, offset, q, x, (x,) * scheme.stage_count)
    return [
        scheme.action(path),
        scheme.end_potential(t, q),
        scheme.impulses(lambda t, q, v: v, path),
    ]


def checked_state(model: Model, state: Given, slack: float = TYPED) -> State:
    """`slack` is how far it may be off the constraints."""
    if not isinstance(state, State):
        raise InputError(
            f"state must be a State: use model.state(q, v). Got {type(state).__name__}."
        )
    state = State(
        checks.number("state.t", state.t, unit="s"),
        chart_of(model.group).checked("state.q", plain_motion(model, "state.q", state.q)),
        shaped_like("state.p", state.p, model.group.zero()),
    )
    if is_constrained(model):
        require_assembled(model, state.t, state.q, slack)
    return state


def checked_step(step: Given) -> Any:
    step = checks.number("step", step, unit="s")
    checks.require("step", lambda h: h != 0, "not be zero", step)
    return step


def _require_instance(name: str, value: Given, kind: type) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise InputError(f"{name} must be an instance, not a class: write {value.__name__}(...).")
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be an instance of a subclass of lgvi.{kind.__name__}. Got {value!r}."
        )
