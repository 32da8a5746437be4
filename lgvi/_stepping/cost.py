"""Estimates whether XLA would run a system faster than the native engine.

It would where the potential is mostly large matrix products, as a neural network is: XLA has a
tuned library for those. The choice is by counting, not timing, so it is the same in every run.
"""

import functools

import jax
import numpy as np

from .. import _compiler, _trees
from .._dynamics.lagrangian import legendre_transform
from .._rules.schemes import scheme_of
from .._rules.verlet import VerletScheme
from .._solver.system import DiscreteSystem
from .._tracing import jaxprs
from .._tracing.memoization import tracing_user_code

# The multiplications that repay XLA's other costs twice over: for a step, and for each unknown.
_STEP, _DIAGONAL_UNKNOWN, _BANDED_UNKNOWN = 200_000, 50, 2500


def prefers_native(system: DiscreteSystem) -> bool:
    """Return whether `engine="auto"` tries the native engine first for this system."""
    prefers_xla = system.code.matmul_size > _STEP and _prefers_xla(_trees.Layout(system))
    return not prefers_xla


@functools.lru_cache(maxsize=64)
def _prefers_xla(systems: _trees.Layout) -> bool:
    """Decide for all systems of this structure, whatever the values of their fields."""
    found: list[bool] = []
    with tracing_user_code():
        jax.eval_shape(
            lambda x: found.append(_is_xla_faster(systems.unflatten(x))), np.zeros(systems.size)
        )
    return found[0]


def _is_xla_faster(system: DiscreteSystem) -> bool:
    """Count multiplications. XLA never wins under an implicit rule, as it reuses no Jacobian."""
    model, scheme = system.model, scheme_of(system.rule, system.model)
    if not isinstance(scheme, VerletScheme):
        return False
    layout, size = _trees.Layout(model.group.zero()), model.group.dim
    q = model.group.identity()
    potential = jax.make_jaxpr(lambda q: scheme.end_potential(0.0, q))(q)
    products = jaxprs.count_matmul_operations(potential)
    if products > _STEP + _BANDED_UNKNOWN * size:
        return True

    def momentum(x: jax.Array) -> jax.Array:
        moved, v = scheme.chart.displace(q, layout.unflatten(x)), layout.unflatten(x)
        return _trees.flatten(legendre_transform(model, 0.0, moved, v))

    if products <= _STEP + _DIAGONAL_UNKNOWN * size or scheme.chart.rotations(q):
        return False
    pattern = _compiler.sparsity(momentum, size)
    return pattern is not None and np.array_equal(*pattern)
