"""The discrete Euler–Lagrange step, in momentum form.

From (q, p), solve p + D₁L_d + F⁻ = 0 for the increment f, and set q′ = q·f. Then p′ = D₂L_d + F⁺,
which is computed in the equal form Ad*_f(p + ∂L_d/∂q + F⁻) + F⁺, with ∂/∂q taken at fixed f.
That form adds only small terms to p, so what Newton's method leaves over cannot build up in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._groups import Element, Velocity
from .._mechanics import Model, State
from .._mechanics.model import scalar_lagrangian
from .._rules.base import DiscreteLagrangian, Impulses, Stages, TotalForce
from .newton import Operator, Root, Wear

FindRoot = Callable[[Operator, jax.Array, jax.Array, Wear | None], Root]


class Slope(NamedTuple):
    """The derivatives of the rule's end potential."""

    t: Any
    q: Velocity


class Phase(NamedTuple):
    """A state, and all else that one step hands to the next."""

    state: State
    work: Any
    slope: Slope
    rates: Any  # the last step's unknowns: its increment and stages over h, or 0 if no guess helps
    chord: Any  # its increment over h, flat
    wear: Any
    solved: Any
    residual: Any


class Stepper(NamedTuple):
    """Takes steps of one rule that is not a composition."""

    model: Model
    rule: DiscreteLagrangian
    find_root: FindRoot

    def unknowns(self) -> _trees.Layout:
        zero = self.model.group.zero()
        return _trees.Layout((zero, (zero,) * self.rule._stage_count))

    def slope(self, t: Any, q: Element) -> Slope:
        group = self.model.group

        def potential(t: Any, eta: Velocity) -> jax.Array:
            V = self.rule._end_potential(self.model, t, group._displace(q, eta))
            return jnp.asarray(V, float)

        return Slope(*jax.grad(potential, (0, 1))(t, group.zero()))

    def velocity(self, state: State, rates: jax.Array) -> tuple[Velocity, jax.Array]:
        """Invert p = ∂L/∂v, starting from the last step's mean velocity. Say whether it worked."""
        layout = _trees.Layout(state.p)

        def mismatch(v: jax.Array) -> jax.Array:
            p = jax.grad(scalar_lagrangian, 3)(self.model, state.t, state.q, layout.unflatten(v))
            return _trees.flatten(p) - _trees.flatten(state.p)

        # It keeps no Jacobian, or the result would depend on which states were saved before.
        root = self.find_root(mismatch, rates[: layout.size], jnp.zeros(layout.size), None)
        return layout.unflatten(root.x), root.converged

    def step(
        self, phase: Phase, force: TotalForce | None, h: Any, t_end: Any, guess: jax.Array
    ) -> Phase:
        model, rule, group = self.model, self.rule, self.model.group
        (t, q, p), zero, layout = phase.state, group.zero(), self.unknowns()
        p = _trees.add(p, _trees.scale(-h / 2, phase.slope.q))

        def impulses(x: Velocity, stages: Stages) -> Impulses:
            if force is None:
                return Impulses(zero, zero, (), 0.0)
            return rule._impulses(model, force, t, h, q, x, stages)

        def action(t: Any, eta: Velocity, x: Velocity, stages: Stages) -> jax.Array:
            return jnp.asarray(rule._action(model, t, h, group._displace(q, eta), x, stages), float)

        def equations(rates: jax.Array) -> jax.Array:
            x, stages = layout.unflatten(h * rates)

            def with_end_fixed(eta: Velocity, stages: Stages) -> jax.Array:
                return action(t, eta, group._varied(x, eta, zero), stages)

            d_start, d_stages = jax.grad(with_end_fixed, (0, 1))(zero, stages)
            F = impulses(x, stages)
            d_stages = _trees.add(d_stages, F.stages) if F.stages else d_stages

            # Adding this multiple of the stages' equations leaves the root alone. It keeps the
            # stages still as q turns, so their error cannot swamp a fast body's small torques.
            def turned(eta: Velocity) -> jax.Array:
                back = group._retract(_trees.scale(-1.0, eta))
                return _trees.dot(d_stages, tuple(group.adjoint(back, s) for s in stages))

            return _trees.flatten(
                (_trees.add(p, F.start, d_start, jax.grad(turned)(zero)), d_stages)
            )

        magnitude = _trees.flatten((group._magnitude(q),) * (1 + rule._stage_count))
        root = self.find_root(equations, guess, magnitude * (1 / jnp.abs(h)), phase.wear)

        x, stages = layout.unflatten(h * root.x)
        d_t, d_q = jax.grad(action, (0, 1))(t, zero, x, stages)
        F = impulses(x, stages)
        q_end = group._displace(q, x)
        slope = self.slope(t_end, q_end)
        p_end = group._transport(x, _trees.add(p, _trees.add(d_q, F.start)))
        p_end = _trees.add(p_end, _trees.add(F.end, _trees.scale(-h / 2, slope.q)))
        work = phase.work + (F.work - d_t + h / 2 * (phase.slope.t + slope.t))

        solved = phase.solved & root.converged & jnp.isfinite(_trees.flatten(p_end).sum())
        residual = jnp.where(phase.solved, root.residual, phase.residual)
        state, chord = State(t_end, q_end, p_end), root.x[: group.dim]
        return Phase(state, work, slope, root.iterated, chord, root.wear, solved, residual)
