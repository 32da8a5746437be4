"""The function g(t, q) that holonomic constraints keep at zero, and its Jacobian G = ∂g/∂q.

It joins the model's own constraints and the unit length of each `Sphere` factor.
"""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._errors import InputError
from ..._groups import Sphere, chart_of
from ...typing import Array, Configuration, Covector, Scalar, Velocity
from ..lagrangian import LagrangianSystem
from ..validation import as_array, as_named, call_user_code, is_boolean, require_group
from .base import ByConstraint

_SPHERE_PREFIX = "unit length of q"
_PROBES = 3


def _overriding_method(model: LagrangianSystem) -> Callable[..., object] | None:
    """Return the model's own method `constraints`, if it has one. A field of that name is none."""
    method = None if "constraints" in vars(model) else model.constraints
    is_inherited = getattr(method, "__qualname__", "") == "Model.constraints"
    return method if callable(method) and not is_inherited else None


def signature_warning(model: LagrangianSystem) -> str:
    """Return a warning if `constraints` does not take (t, q), and so is ignored; or ""."""
    if (method := _overriding_method(model)) is None:
        return ""
    try:
        inspect.signature(method).bind("t", "q")
    except TypeError:
        return (
            f"{type(model).__name__}.constraints does not take (t, q), so it constrains nothing. "
            "Give it those arguments, or another name."
        )
    return ""


def _usable_method(model: LagrangianSystem) -> Callable[..., object] | None:
    return None if signature_warning(model) else _overriding_method(model)


def has_holonomic_constraints(model: LagrangianSystem) -> bool:
    factors = chart_of(require_group(model)).factors()
    return _usable_method(model) is not None or any(isinstance(x, Sphere) for x in factors)


def is_sphere_constraint(name: str) -> bool:
    return name.startswith(_SPHERE_PREFIX)


class ConstraintFunction:
    """A model's g, with products by G and Gᵀ that never form the matrix."""

    def __init__(self, model: LagrangianSystem) -> None:
        self._model, self._group = model, model.group

    def __call__(self, t: Scalar, q: Configuration) -> ByConstraint:
        title, method = f"{type(self._model).__name__}.constraints", _usable_method(self._model)
        named = as_named(title, call_user_code(title, method, t, q)) if method else {}
        for name, value in named.items():
            if is_boolean(value):
                raise InputError(
                    f"{title}()[{name!r}] must be numbers that stay zero, not True or False: "
                    "write a - b for a == b."
                )
        own = {name: as_array(f"{title}()[{name!r}]", value) for name, value in named.items()}
        spheres = chart_of(self._group).constraints(q)
        return own | {_SPHERE_PREFIX + place: jnp.asarray(x) for place, x in spheres.items()}

    def jvp(
        self, t: Scalar, q: Configuration, dt: Scalar, u: Velocity
    ) -> tuple[ByConstraint, ByConstraint]:
        """Return g, and dt·∂g/∂t + G·u."""
        at, rates = _trees.as_doubles(((t, self._group.zero()), (dt, u)))
        return jax.jvp(lambda t, eta: self(t, chart_of(self._group).displace(q, eta)), at, rates)

    def rate(self, t: Scalar, q: Configuration, v: Velocity) -> ByConstraint:
        """Return ġ, the hidden constraint, which must be zero too."""
        return self.jvp(t, q, 1.0, v)[1]

    def force(self, t: Scalar, q: Configuration, multipliers: ByConstraint) -> Covector:
        """Return Gᵀλ."""

        def work(eta: Velocity) -> jax.Array:
            return _trees.dot(multipliers, self(t, chart_of(self._group).displace(q, eta)))

        return jax.grad(work)(self._group.zero())

    def squared_row_norms(self, t: Scalar, q: Configuration, scales: Array) -> ByConstraint:
        """Estimate Σⱼ(Gᵢⱼ·scaleⱼ)² for each row i, from a few products with G."""
        layout = _trees.Layout(self._group.zero())
        products = [
            self.jvp(t, q, 0.0, layout.unflatten(x * scales))[1] for x in probes(len(scales))
        ]
        return jax.tree.map(lambda *parts: sum(x * x for x in parts) / _PROBES, *products)

    def distances(self, t: Scalar, q: Configuration, residuals: ByConstraint) -> ByConstraint:
        """Estimate how far q must move, in the group's coordinates, to cancel each residual."""

        def distance(g: jax.Array, norms: jax.Array) -> jax.Array:
            slope = jnp.sqrt(norms + 1e-6 * norms.max(initial=0.0))
            return jnp.where(g == 0, 0.0, jnp.abs(g) / slope)

        norms = self.squared_row_norms(t, q, np.ones(self._group.dim))
        return jax.tree.map(distance, residuals, norms)


def probes(size: int) -> np.ndarray:
    """Return a few fixed vectors of numbers near ±1, so uneven that no sum cancels in them all."""
    numbers = np.random.default_rng(0).uniform(-0.5, 0.5, (_PROBES, size))
    return numbers + np.sign(numbers) * 0.75
