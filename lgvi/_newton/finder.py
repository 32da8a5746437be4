"""Pairs Newton's method with the linear algebra of an engine."""

import jax

from .. import _compiler
from ..typing import Array
from . import implicit, iteration
from .banded import algebra_for
from .iteration import PIVOT_TOLERANCE, FindRoot, Give, Operator, Root, Wear

_NATIVE = _compiler.SparseAlgebra(PIVOT_TOLERANCE)


def root_finder(engine: str, *, differentiable: bool = False) -> FindRoot:
    method = implicit.find_root if differentiable else iteration.find_root

    def find_root(
        equations: Operator,
        guess: jax.Array,
        magnitude: jax.Array,
        wear: Wear | None,
        give: Give = None,
    ) -> Root:
        if engine == "native":
            return method(_NATIVE, equations, guess, magnitude, wear, give)
        root = method(algebra_for(equations, guess), equations, guess, magnitude, None, give)
        return root._replace(wear=wear)  # this engine keeps no Jacobian

    return find_root


def known_root(equations: Operator, x: Array, example: jax.Array, give: Give) -> Root:
    """Only the native engine keeps roots for their derivatives."""
    return implicit.at_root(_NATIVE, equations, x, example, give)
