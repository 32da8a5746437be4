"""Pairs Newton's method with the linear algebra of an engine."""

import jax

from .. import _compiler
from ..typing import Array
from . import implicit, iteration
from .banded import algebra_for
from .iteration import PIVOT_TOLERANCE, FindRoot, JacobianAge, Operator, Regularization, Root

_NATIVE = _compiler.SparseAlgebra(PIVOT_TOLERANCE)


def root_finder(engine: str, *, differentiable: bool = False) -> FindRoot:
    """Return Newton's method for code that will run on the "native" or the "jax" engine."""
    method = implicit.find_root if differentiable else iteration.find_root

    def find_root(
        equations: Operator,
        guess: jax.Array,
        magnitude: jax.Array,
        jacobian_age: JacobianAge | None,
        regularization: Regularization = None,
    ) -> Root:
        if engine == "native":
            return method(_NATIVE, equations, guess, magnitude, jacobian_age, regularization)
        root = method(
            algebra_for(equations, guess), equations, guess, magnitude, None, regularization
        )
        return root._replace(jacobian_age=jacobian_age)  # this engine reuses no Jacobian

    return find_root


def known_root(
    equations: Operator, x: Array, example: jax.Array, regularization: Regularization
) -> Root:
    """Make a recorded root differentiable. Only the native engine records roots."""
    return implicit.differentiate_root(_NATIVE, equations, x, example, regularization)
