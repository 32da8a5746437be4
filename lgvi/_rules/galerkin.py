"""Rules made of a polynomial path and a quadrature."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre

from .. import _trees, checks
from .._errors import InputError
from .._groups import Element, LieGroup, Velocity
from .._mechanics.model import scalar_lagrangian
from .base import DiscreteLagrangian, Impulses, Stages, TotalForce
from .quadrature import GaussLegendre, GaussLobatto, Quadrature
from .stationary import stationary_value


class Galerkin(DiscreteLagrangian):
    """The action by quadrature, along the polynomial path that makes it stationary.

    The polynomial lives in exponential coordinates about the middle of the step, so the rule is
    symmetric where its quadrature is. Its order is the lesser of 2·degree and the quadrature's.
    """

    def __init__(self, degree: int, quadrature: Quadrature) -> None:
        self.degree, self.quadrature = checks.count("degree", degree), quadrature
        if not isinstance(quadrature, Quadrature):
            raise InputError(
                "quadrature must be GaussLegendre(n), GaussLobatto(n) or "
                f"Quadrature(nodes, weights). Got {quadrature!r}."
            )
        if len(quadrature.nodes) < degree:
            raise InputError(
                f"A path of degree {degree} needs at least {degree} quadrature nodes, but "
                f"{quadrature!r} has {len(quadrature.nodes)}. Add nodes, or lower the degree."
            )
        self.order, self.symmetric = min(2 * self.degree, quadrature.order), quadrature.symmetric

    def __repr__(self) -> str:
        return f"Galerkin({self.degree}, {self.quadrature!r})"

    def __call__(self, model: Any, t: Any, h: Any, q: Element, f: Element) -> Any:
        x = model.group._coordinates(f)
        layout = _trees.Layout((model.group.zero(),) * (self.degree - 1))

        return stationary_value(partial(Galerkin._action, self, model, t, h, q, x), layout)

    @property
    def _stage_count(self) -> int:
        return self.degree - 1

    def _path(self, group: LieGroup, h: Any, q: Element, x: Velocity, stages: Stages) -> Any:
        """The configurations and velocities at the nodes, along a leading axis."""

        def point(tau: Any, shapes: Any, slopes: Any) -> tuple[Element, Velocity]:
            bend, bend_rate = (
                _trees.add(*map(_trees.scale, c, stages)) if stages else None
                for c in (shapes, slopes)
            )
            g, rate = group._curve(x, tau, bend, bend_rate)
            return group.compose(q, g), _trees.scale(1 / h, rate)

        # The slopes are Legendre polynomials, so in the kinetic energy the stages do not couple.
        nodes = np.array(self.quadrature.nodes)
        slopes = [Legendre.basis(k, domain=[0, 1]) for k in range(1, self.degree)]
        shapes = [slope.integ(lbnd=0) for slope in slopes]
        inside = (nodes > 0) & (nodes < 1)  # at the ends the bend is zero, not round-off
        return jax.vmap(point)(
            nodes, [shape(nodes) * inside for shape in shapes], [slope(nodes) for slope in slopes]
        )

    def _times(self, t: Any, h: Any) -> jax.Array:
        return t + h * jnp.array(self.quadrature.nodes)

    def _action(self, model: Any, t: Any, h: Any, q: Element, x: Velocity, stages: Stages) -> Any:
        path = self._path(model.group, h, q, x, stages)
        L = jax.vmap(scalar_lagrangian, (None, 0, 0, 0))(model, self._times(t, h), *path)
        return h * (jnp.array(self.quadrature.weights) @ L)

    def _impulses(
        self, model: Any, force: TotalForce, t: Any, h: Any, q: Element, x: Velocity, stages: Stages
    ) -> Impulses:
        group, weights = model.group, jnp.array(self.quadrature.weights)
        points, velocities = self._path(group, h, q, x, stages)
        forces = jax.vmap(force)(self._times(t, h), points, velocities)

        def integral(vectors: Velocity) -> jax.Array:
            return h * (weights @ jax.vmap(_trees.dot)(forces, vectors))

        def virtual_work(start: Velocity, end: Velocity, stages: Stages) -> jax.Array:
            step = group._varied(x, start, end)
            varied, _ = self._path(group, h, group._displace(q, start), step, stages)
            return integral(jax.vmap(group._trivialise)(points, varied))  # linear in `varied`

        start, end, inside = jax.grad(virtual_work, (0, 1, 2))(group.zero(), group.zero(), stages)
        return Impulses(start, end, inside, work=integral(velocities))


class Midpoint(Galerkin):
    """L_d = h·L at the middle of the step. It is implicit, and stable at any step when linear."""

    def __init__(self) -> None:
        super().__init__(1, GaussLegendre(1))

    def __repr__(self) -> str:
        return "Midpoint()"


class Trapezoidal(Galerkin):
    """L_d = h/2·(L at the start + L at the end)."""

    def __init__(self) -> None:
        super().__init__(1, GaussLobatto(2))

    def __repr__(self) -> str:
        return "Trapezoidal()"
