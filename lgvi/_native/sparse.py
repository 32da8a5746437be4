"""Sparse Jacobians, offered to JAX code as primitives that only this compiler can run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from .derivatives import jacobian
from .elementwise import Rule, each
from .elimination import SparseLU
from .graph import Graph, array

Operator = Callable[[jax.Array], jax.Array]

_independent = Primitive("sparse_independent")
_independent.def_abstract_eval(lambda x: x)
_factor = Primitive("sparse_factor")
_factor.def_abstract_eval(lambda y, x, tolerance: y.update(shape=()))
_use = Primitive("sparse_use")
_use.def_abstract_eval(lambda factors, x, method: x)


def linearize(
    function: Operator, x: jax.Array, tolerance: float
) -> tuple[jax.Array, Operator, Operator]:
    """Give function(x), and the maps b ↦ J⁻¹b and b ↦ |J|b for its Jacobian J at x."""
    x = _independent.bind(x)
    y = function(x)
    factors = _factor.bind(y, x, tolerance=tolerance)  # JAX sees a scalar in place of the factors
    return (
        y,
        partial(_use.bind, factors, method="solve"),
        partial(_use.bind, factors, method="bound"),
    )


def _factor_rule(g: Graph, equation: Any, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return array([SparseLU(g, jacobian(g, list(y), list(x)), equation.params["tolerance"])], ())


def _use_rule(g: Graph, equation: Any, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
    return array(getattr(factors.item(), equation.params["method"])(list(x)))


RULES: dict[str, Rule] = {
    _independent.name: lambda g, equation, x: each(partial(g.fresh, "copy"), x),
    _factor.name: _factor_rule,
    _use.name: _use_rule,
}
