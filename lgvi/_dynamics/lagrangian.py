"""A model's Lagrangian."""

from typing import Any as Model

import jax
import jax.numpy as jnp

from .._tracing.repeats import without_repeats
from ..typing import Configuration, Scalar, Velocity


def scalar_lagrangian(model: Model, t: Scalar, q: Configuration, v: Velocity) -> jax.Array:
    return jnp.asarray(without_repeats(model.lagrangian, t, q, v), float)
