"""Rules made of a polynomial path and a quadrature."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre

from .. import _trees, checks
from .._dynamics.lagrangian import scalar_lagrangian
from .._errors import InputError
from .._mechanics import Model
from ..typing import Array, Configuration, Element, Scalar, Velocity
from .base import DiscreteLagrangian, Impulses, Path, Scheme, Stages, SuitedModel, TotalForce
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

    def __call__(
        self, model: SuitedModel, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        scheme = GalerkinScheme(self, model)
        x, layout = (
            scheme.chart.coordinates(f),
            _trees.Layout((model.group.zero(),) * scheme.stage_count),
        )
        return stationary_value(lambda stages: scheme.action(Path(t, h, q, x, stages)), layout)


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


class GalerkinScheme(Scheme):
    def __init__(self, rule: Galerkin, model: Model) -> None:
        super().__init__(rule, model)
        self.stage_count = rule.degree - 1
        self._nodes, self._weights = np.array([rule.quadrature.nodes, rule.quadrature.weights])

    def _at_nodes(
        self, path: Path, start: Velocity = None, nodes: np.ndarray | None = None
    ) -> tuple[Array, Configuration, Velocity]:
        """The times, configurations and velocities, along a leading axis."""
        (t, h, q, x, stages), nodes = path, self._nodes if nodes is None else nodes
        start = self.model.group.zero() if start is None else start
        is_midpoint = not stages and nodes.tolist() == [0.5]

        def point(
            tau: Scalar, shapes: list[Array], slopes: list[Array]
        ) -> tuple[Element, Velocity]:
            bends = tuple(
                _trees.add(*map(_trees.scale, c, stages)) for c in (shapes, slopes) if stages
            )
            g, rate = self.chart.along(q, x, start, None if is_midpoint else tau, bends or None)
            return g, _trees.scale(1 / h, rate)

        # The slopes are Legendre polynomials, so in the kinetic energy the stages do not couple.
        slopes = [Legendre.basis(k + 1, domain=[0, 1]) for k in range(self.stage_count)]
        inside = (nodes > 0) & (nodes < 1)  # at the ends the bend is zero, not round-off
        shapes = [slope.integ(lbnd=0)(nodes) * inside for slope in slopes]
        points = jax.vmap(point)(nodes, shapes, [slope(nodes) for slope in slopes])
        return t + h * jnp.asarray(nodes), *points

    def action(self, path: Path) -> Scalar:
        return self.action_from(None, path)

    def action_from(self, start: Velocity, path: Path) -> Scalar:
        L = jax.vmap(scalar_lagrangian, (None, 0, 0, 0))(self.model, *self._at_nodes(path, start))
        return path.h * (self._weights @ L)

    def inner_points(self, start: Velocity, path: Path) -> list[tuple[Scalar, Configuration]]:
        """Lobatto's. At any others, or at the ends alone, the order falls."""
        if not self.stage_count:
            return []
        nodes = np.array(GaussLobatto(self.stage_count + 2).nodes[1:-1])
        points = self._at_nodes(path, start, nodes)[:2]
        return [jax.tree.map(operator.itemgetter(i), points) for i in range(len(nodes))]

    def impulses(self, force: TotalForce, path: Path) -> Impulses:
        if type(self.rule).discrete_forces is not Galerkin.discrete_forces:
            return super().impulses(force, path)
        (t, h, q, x, stages), chart, zero = path, self.chart, self.model.group.zero()
        times, points, velocities = self._at_nodes(path)
        forces = jax.vmap(force)(times, points, velocities)

        def integral(vectors: Velocity) -> Scalar:
            return h * (self._weights @ jax.vmap(_trees.dot)(forces, vectors))

        def virtual_work(start: Velocity, end: Velocity, stages: Stages) -> Scalar:
            near = Path(t, h, chart.displace(q, start), chart.varied(x, start, end), stages)
            varied = self._at_nodes(near)[1]
            return integral(jax.vmap(chart.trivialise)(points, varied))  # linear in `varied`

        start, end, inside = jax.grad(virtual_work, (0, 1, 2))(zero, zero, stages)
        return Impulses(start, end, inside, work=integral(velocities))
