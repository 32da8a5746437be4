"""The discrete Euler–Lagrange step, in momentum form.

From (q, p), solve p + D₁L_d + F⁻ = 0 for the increment f, and set q′ = q·f. Then p′ = D₂L_d + F⁺,
which is computed in the equal form Ad*_f(p + ∂L_d/∂q + F⁻) + F⁺, with ∂/∂q taken at fixed f.
That form adds only small terms to p, so what Newton's method leaves over cannot build up in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._dynamics.lagrangian import scalar_lagrangian
from .._mechanics import State
from .._newton.finder import known_root
from .._newton.iteration import FindRoot, Wear
from .._rules.base import Impulses, Path, Scheme, Stages, TotalForce
from ..typing import Array, Configuration, Covector, Scalar, Velocity
from .bonds import Bonds, Forces


class Slope(NamedTuple):
    """The derivatives of the scheme's end potential."""

    t: Scalar
    q: Covector


class StepEnd(NamedTuple):
    """A state, and all else that one step hands to the next."""

    state: State
    work: Scalar
    slope: Slope
    rates: Array  # the step's unknowns: its increment and stages over h, or 0 if no guess helps
    chord: Array  # its increment over h, flat
    wear: Wear | None
    solved: _trees.Flag
    residual: Scalar


class ElementaryStep(NamedTuple):
    """Takes steps of one rule that is not a composition."""

    scheme: Scheme
    find_root: FindRoot

    @property
    def unknowns(self) -> _trees.Layout:
        zero = self.scheme.model.group.zero()
        return _trees.Layout((zero, (zero,) * self.scheme.stage_count))

    def slope(self, t: Scalar, q: Configuration) -> Slope:
        scheme = self.scheme

        def potential(t: Scalar, eta: Velocity) -> jax.Array:
            return jnp.asarray(scheme.end_potential(t, scheme.chart.displace(q, eta)), float)

        return Slope(*jax.grad(potential, (0, 1))(t, scheme.model.group.zero()))

    def velocity(self, state: State, rates: Array) -> tuple[Velocity, jax.Array]:
        """Invert p = ∂L/∂v, starting from the last step's mean velocity. Say whether it worked."""
        model, layout = self.scheme.model, _trees.Layout(state.p)

        def mismatch(v: jax.Array) -> jax.Array:
            p = jax.grad(scalar_lagrangian, 3)(model, state.t, state.q, layout.unflatten(v))
            return _trees.flatten(p) - _trees.flatten(state.p)

        # It keeps no Jacobian, or the result would depend on which states were saved before.
        root = self.find_root(
            mismatch, layout.regrouped(rates[: layout.size]), jnp.zeros(layout.size), None
        )
        return layout.unflatten(root.x), root.converged

    def step(
        self,
        end: StepEnd,
        force: TotalForce | None,
        h: Scalar,
        t_end: Scalar,
        guess: Array,
        known: Array | None = None,
    ) -> tuple[StepEnd, jax.Array]:
        """With the root of its equations. If that is `known`, they are only differentiated."""
        scheme, chart, group = self.scheme, self.scheme.chart, self.scheme.model.group
        (t, q, p), zero, layout = end.state, group.zero(), self.unknowns
        bonds = Bonds(scheme, self.find_root)
        v = layout.unflatten(guess)[0]
        multipliers, give = bonds.unknowns(h, (t, q, v))
        p = _trees.add(p, _trees.scale(-h / 2, end.slope.q))

        def impulses(x: Velocity, stages: Stages) -> Impulses:
            if force is None:
                return Impulses(zero, zero, (), 0.0)
            return scheme.impulses(force, Path(t, h, q, x, stages))

        def action(
            t: Scalar, eta: Velocity, x: Velocity, stages: Stages, forces: Forces
        ) -> jax.Array:
            path = Path(t, h, chart.displace(q, eta), x, stages)
            return jnp.asarray(scheme.action(path), float) + bonds.work(forces, zero, path)

        def unpacked(unknowns: jax.Array) -> tuple[Velocity, Stages, Forces]:
            x, stages = layout.unflatten(h * unknowns[: layout.size])
            return x, stages, multipliers.unflatten(unknowns[layout.size :])

        def equations(unknowns: jax.Array) -> jax.Array:
            x, stages, forces = unpacked(unknowns)

            def with_end_fixed(eta: Velocity, stages: Stages) -> jax.Array:
                path = Path(t, h, q, x, stages)
                free = jnp.asarray(scheme.action_from(eta, path), float)
                return free + bonds.work(forces, eta, path)

            d_start, d_stages = jax.grad(with_end_fixed, (0, 1))(zero, stages)
            F = impulses(x, stages)
            d_stages = _trees.add(d_stages, F.stages) if F.stages else d_stages

            # Adding this multiple of the stages' equations leaves the root alone. It keeps the
            # stages still as q turns, so their error cannot swamp a fast body's small torques.
            def turned(eta: Velocity) -> jax.Array:
                back = chart.retract(_trees.scale(-1.0, eta))
                return _trees.dot(d_stages, tuple(group.adjoint(back, s) for s in stages))

            balance = _trees.add(p, F.start, d_start, jax.grad(turned)(zero)), d_stages
            gaps = bonds.gaps(Path(t, h, q, x, stages), t_end) if forces else []
            return _trees.flatten((balance, _trees.scale(-1.0, gaps)))

        magnitude = _trees.flatten((chart.magnitude(q),) * (1 + scheme.stage_count))
        guess, magnitude = layout.regrouped(guess), magnitude * (1 / jnp.abs(h))
        if multipliers.size:
            none = multipliers.regrouped(jnp.zeros(multipliers.size))
            guess, magnitude = (jnp.concatenate([x, none]) for x in (guess, magnitude))
        if known is None:
            root = self.find_root(equations, guess, magnitude, end.wear, give)
        else:
            root = known_root(equations, known, guess, give)

        x, stages, forces = unpacked(root.x)
        d_t, d_q = jax.grad(action, (0, 1))(t, zero, x, stages, forces)
        F = impulses(x, stages)
        q_end = chart.displace(q, x)
        slope = self.slope(t_end, q_end)
        p_end = chart.transport(x, _trees.add(p, _trees.add(d_q, F.start)))
        p_end = _trees.add(p_end, _trees.add(F.end, _trees.scale(-h / 2, slope.q)))
        work = end.work + (F.work - d_t + h / 2 * (end.slope.t + slope.t))

        solved = end.solved & root.converged & jnp.isfinite(_trees.flatten(p_end).sum())
        if forces and known is None:
            solved &= ~bonds.starts_singular(*jax.lax.stop_gradient((forces, h, State(t, q, p), v)))
        residual = jnp.where(end.solved, root.residual, end.residual)
        state, chord = State(t_end, q_end, p_end), root.x[: group.dim]
        rates = root.x[: layout.size] if forces else root.iterated
        end = StepEnd(state, work, slope, rates, chord, root.wear, solved, residual)
        return self.projected(end) if forces else end, root.x

    def projected(self, end: StepEnd) -> StepEnd:
        """With the velocity brought onto the constraints."""
        guess = _trees.Layout(end.state.p).unflatten(end.chord)
        state, work, solved = Bonds(self.scheme, self.find_root).projected(end.state, guess)
        return end._replace(state=state, work=end.work + work, solved=end.solved & solved)
