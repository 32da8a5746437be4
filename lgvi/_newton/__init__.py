"""Solves nonlinear equations by Newton's method. It does not know what the unknowns mean."""

from functools import partial

import jax.numpy as jnp

from .._compiler import SparseAlgebra
from ..typing import Array
from . import implicit, iteration
from .banded import algebra_for
from .iteration import PIVOT_TOLERANCE, STALE_JACOBIAN, FindRoot, JacobianAge, Root, RootProblem

_NATIVE = SparseAlgebra(PIVOT_TOLERANCE)


def root_finder(engine: str, *, differentiable: bool = False) -> FindRoot:
    """Return Newton's method for code that will run on the "native" or the "jax" engine."""
    method = implicit.find_root if differentiable else iteration.find_root

    def with_xla(problem: RootProblem) -> Root:
        """Solve with a new Jacobian in each round, so that its age stays as it is."""
        algebra = algebra_for(problem.equations, problem.guess)
        root = method(algebra, problem._replace(jacobian_age=None))
        return root._replace(jacobian_age=problem.jacobian_age)

    return partial(method, _NATIVE) if engine == "native" else with_xla


def known_root(problem: RootProblem, x: Array) -> Root:
    """Make a recorded root differentiable. Only the native engine records roots."""
    return implicit.differentiate_root(_NATIVE, problem, jnp.asarray(x))
