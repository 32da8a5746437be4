"""Sparse equations, offered to JAX code as primitives that only this compiler can run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive

from ...._trees import Flag
from ....typing import Scalar
from ...algebra.equations import Equations, Linearization
from ...arrays.blocks import Blocks
from ...graph import Graph, array
from .adapters import Rule

Operator = Callable[[jax.Array], jax.Array]

# JAX sees a scalar in the place of an object of `equations.py`.
_unknown = Primitive("sparse_unknown")
_unknown.def_abstract_eval(lambda x: x)
_analyse = Primitive("sparse_analyse")
_analyse.def_abstract_eval(lambda y, softened, x, tolerance, multipliers: y.update(shape=()))
_linearize = Primitive("sparse_linearize")
_linearize.def_abstract_eval(lambda equations, x, refresh: equations)
_use = Primitive("sparse_use")
_use.def_abstract_eval(lambda holder, x, *others, method: x)
_exchange = Primitive("sparse_exchange")
_exchange.def_abstract_eval(lambda wanted: wanted)


def exchange_jacobians(wanted: Flag) -> None:
    """Trade the kept Jacobians for a spare set. Solves between two trades leave no trace."""
    _exchange.bind(wanted)


class SparseAlgebra(NamedTuple):
    """It has the members that Newton's method asks for."""

    tolerance: float  # how far a pivot may cancel

    def system(
        self, equations: Operator, example: jax.Array, give: jax.Array | None = None
    ) -> "_System":
        """The example's cuts tell which unknowns are alike.

        With `give`, the last unknowns are multipliers, whose diagonal of the Jacobian loses it.
        """
        x = _unknown.bind(example)
        y = softened = equations(x)
        if count := 0 if give is None else len(give):
            softened = jnp.concatenate([y[:-count], y[-count:] - give * x[-count:]])
        return _System(_analyse.bind(y, softened, x, tolerance=self.tolerance, multipliers=count))

    def solve_linear(
        self,
        J: Operator,
        b: jax.Array,
        give: jax.Array | None = None,
        example: jax.Array | None = None,
    ) -> jax.Array:
        like = b if example is None else example

        def solve(J: Operator, b: jax.Array) -> jax.Array:
            system, zero = self.system(lambda x: J(x) - b, like, give), jnp.zeros(b.shape)
            correction, _ = system.linearize(zero, True)
            return system.completed(-correction(system.residual(zero)))

        return jax.lax.custom_linear_solve(J, b, solve, solve)


class _System:
    def __init__(self, equations: jax.Array) -> None:
        self._equations = equations

    def refresh_cost(self) -> jax.Array:
        return _use.bind(self._equations, jnp.zeros(1), method="refresh_cost")[0]

    def unsolved(self, x: jax.Array) -> jax.Array:
        return _use.bind(self._equations, x, method="unsolved")

    def residual(self, x: jax.Array) -> jax.Array:
        return _use.bind(self._equations, x, method="residual")

    def completed(self, x: jax.Array) -> jax.Array:
        return _use.bind(self._equations, x, method="completed")

    def linearize(
        self, x: jax.Array, refresh: Scalar
    ) -> tuple[Callable[..., jax.Array], Callable[..., jax.Array]]:
        call = partial(_use.bind, _linearize.bind(self._equations, x, refresh))
        return partial(call, method="solve"), partial(call, method="terms")


def _analyse_rule(g: Graph, equation: JaxprEqn, y: Blocks, softened: Blocks, x: Blocks) -> Blocks:
    return Blocks([], array([Equations(g, y, softened, x, **equation.params)], ()))


def _linearize_rule(
    g: Graph, equation: JaxprEqn, holder: Blocks, x: Blocks, refresh: Blocks
) -> Blocks:
    return Blocks([], array([Linearization(holder.cells.item(), x, refresh.item())], ()))


def _use_rule(g: Graph, equation: JaxprEqn, holder: Blocks, *args: Blocks) -> Blocks:
    return getattr(holder.item(), equation.params["method"])(*args)


def _exchange_rule(g: Graph, equation: JaxprEqn, wanted: Blocks) -> Blocks:
    g.exchange(wanted.item())
    return wanted


RULES: dict[str, Rule] = {
    _unknown.name: lambda g, equation, x: Blocks.fresh(g, "unknown", x.axes),
    _analyse.name: _analyse_rule,
    _linearize.name: _linearize_rule,
    _use.name: _use_rule,
    _exchange.name: _exchange_rule,
}
