"""Whether XLA would run a system faster than the native engine.

It would where the potential is mostly large matrix products, as a neural network is: XLA has a
tuned library for those. The choice is by counting, not timing, so it is the same in every run.
"""

import functools

import jax
import numpy as np

from .. import _compiler, _trees
from .._dynamics.lagrangian import scalar_lagrangian
from .._errors import InputError, suggestion
from .._rules.schemes import scheme_of
from .._rules.verlet import VerletScheme
from .._solver.system import DiscreteSystem
from .._tracing import jaxprs
from .._tracing.memoization import tracing_user_code

ENGINES = ("auto", "native", "jax")
# The multiplications that repay XLA's other costs twice over: for a step, and for each unknown.
_STEP, _DIAGONAL_UNKNOWN, _BANDED_UNKNOWN = 200_000, 50, 2500


def require_engine(name: str) -> None:
    if name not in ENGINES:
        raise InputError(f"There is no engine {name!r}. {suggestion(name, ENGINES)}")


def suits_native(system: DiscreteSystem) -> bool:
    return jax.default_backend() == "cpu" and not prefers_xla(system)


def prefers_xla(system: DiscreteSystem) -> bool:
    return system.behaviour.products > _STEP and _prefers_xla(_trees.Layout(system))


@functools.lru_cache(maxsize=64)
def _prefers_xla(systems: _trees.Layout) -> bool:
    """Whatever the values of the fields."""
    found: list[bool] = []
    with tracing_user_code():
        jax.eval_shape(
            lambda x: found.append(_counts_for_xla(systems.unflatten(x))), np.zeros(systems.size)
        )
    return found[0]


def _counts_for_xla(system: DiscreteSystem) -> bool:
    """Never under an implicit rule, since XLA's engine makes a new Jacobian at each iteration."""
    model, scheme = system.model, scheme_of(system.rule, system.model)
    if not isinstance(scheme, VerletScheme):
        return False
    layout, size = _trees.Layout(model.group.zero()), model.group.dim
    q = model.group.identity()
    products = jaxprs.products(jax.make_jaxpr(lambda q: scheme.end_potential(0.0, q))(q))
    if products > _STEP + _BANDED_UNKNOWN * size:
        return True

    def momentum(x: jax.Array) -> jax.Array:
        moved, v = scheme.chart.displace(q, layout.unflatten(x)), layout.unflatten(x)
        return _trees.flatten(jax.grad(scalar_lagrangian, 3)(model, 0.0, moved, v))

    if products <= _STEP + _DIAGONAL_UNKNOWN * size or scheme.chart.rotations(q):
        return False
    pattern = _compiler.sparsity(momentum, size)
    return pattern is not None and np.array_equal(*pattern)
