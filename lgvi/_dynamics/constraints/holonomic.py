"""A model's constraints g(t, q) = 0, with those of its spheres, and their first derivatives G."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._errors import InputError
from ..._groups import Sphere, chart_of
from ...typing import Array, Configuration, Covector, Scalar, Velocity
from ..validation import as_array, as_named, call_user_code, is_boolean, require_group

if TYPE_CHECKING:
    from ..._mechanics.model import Model

ByConstraint = dict[str, jax.Array]
_OF_A_SPHERE = "unit length of q"
_PROBES = 3


def _method(model: "Model") -> Callable[..., object] | None:
    """A field of this name is the model's own affair."""
    method = None if "constraints" in vars(model) else model.constraints
    is_inherited = getattr(method, "__qualname__", "") == "Model.constraints"
    return method if callable(method) and not is_inherited else None


def _own(model: "Model") -> Callable[..., object] | None:
    return None if misfit_method(model) else _method(model)


def misfit_method(model: "Model") -> str:
    """A warning, if it has a method of this name with other arguments, which is passed over."""
    if (method := _method(model)) is None:
        return ""
    try:
        inspect.signature(method).bind("t", "q")
    except TypeError:
        return (
            f"{type(model).__name__}.constraints does not take (t, q), so it constrains nothing. "
            "Give it those arguments, or another name."
        )
    return ""


def is_constrained(model: "Model") -> bool:
    factors = chart_of(require_group(model)).factors()
    return _own(model) is not None or any(isinstance(factor, Sphere) for factor in factors)


def is_of_a_sphere(name: str) -> bool:
    return name.startswith(_OF_A_SPHERE)


class Constraints(NamedTuple):
    """Multipliers are shaped like the constraints, by name."""

    model: "Model"

    def __call__(self, t: Scalar, q: Configuration) -> ByConstraint:
        title, own = f"{type(self.model).__name__}.constraints", _own(self.model)
        named = as_named(title, call_user_code(title, own, t, q)) if own else {}
        for name, value in named.items():
            if is_boolean(value):
                raise InputError(
                    f"{title}()[{name!r}] must be numbers that stay zero, not True or False: "
                    "write a - b for a == b."
                )
        found = {name: as_array(f"{title}()[{name!r}]", value) for name, value in named.items()}
        spheres = chart_of(self.model.group).constraints(q)
        return found | {_OF_A_SPHERE + place: jnp.asarray(x) for place, x in spheres.items()}

    def changed(
        self, t: Scalar, q: Configuration, rate: Scalar, u: Velocity
    ) -> tuple[ByConstraint, ByConstraint]:
        """g, and rate·∂g/∂t + G·u."""
        group = self.model.group
        at, rates = _trees.as_doubles(((t, group.zero()), (rate, u)))
        return jax.jvp(lambda t, eta: self(t, chart_of(group).displace(q, eta)), at, rates)

    def rate(self, t: Scalar, q: Configuration, v: Velocity) -> ByConstraint:
        """ġ, which must be zero too."""
        return self.changed(t, q, 1.0, v)[1]

    def pull(self, t: Scalar, q: Configuration, multipliers: ByConstraint) -> Covector:
        """Gᵀλ."""
        group = self.model.group

        def work(eta: Velocity) -> jax.Array:
            return _trees.dot(multipliers, self(t, chart_of(group).displace(q, eta)))

        return jax.grad(work)(group.zero())

    def squares(self, t: Scalar, q: Configuration, sizes: Array) -> ByConstraint:
        """About Σⱼ(Gᵢⱼ·sizeⱼ)² for each row, from a few products with G."""
        layout = _trees.Layout(self.model.group.zero())
        moves = [
            self.changed(t, q, 0.0, layout.unflatten(x * sizes))[1] for x in probes(len(sizes))
        ]
        return jax.tree.map(lambda *parts: sum(x * x for x in parts) / _PROBES, *moves)

    def distances(self, t: Scalar, q: Configuration, gaps: ByConstraint) -> ByConstraint:
        """About how far q is from closing each gap, in the units of a velocity times a second."""
        squares = self.squares(t, q, np.ones(self.model.group.dim))
        return jax.tree.map(
            lambda g, x: jnp.where(
                g == 0, 0.0, jnp.abs(g) / jnp.sqrt(x + 1e-6 * x.max(initial=0.0))
            ),
            gaps,
            squares,
        )


def probes(size: int) -> np.ndarray:
    """Rows of numbers near ±1, so uneven that no sum of them cancels in all."""
    numbers = np.random.default_rng(0).uniform(-0.5, 0.5, (_PROBES, size))
    return numbers + np.sign(numbers) * 0.75
