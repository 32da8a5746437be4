"""Type aliases for what lgvi's functions take and return.

The structure of an element or a velocity depends on its group, so a type checker cannot know it.
Those aliases are `Any`, and serve the reader.

Attributes:
    Array: An array of NumPy or JAX, concrete or traced.
    Scalar: A single number or boolean, concrete or traced.
    Element: An element of a Lie group: an array, or a dict of elements by factor.
    Configuration: The element q that says where a model is.
    Velocity: An element of the Lie algebra: an array, or a dict of velocities by factor.
    Covector: A momentum, a force or an impulse, shaped like a velocity.
    Given: A value as a user gives it, before any check: a list, a quantity, a `Rotation`.

Example:
    >>> from lgvi.typing import Configuration, Scalar
    >>> def height(t: Scalar, q: Configuration) -> Scalar:
    ...     return q[2]
"""

from typing import Any, TypeAlias

import jax
import numpy as np

__all__ = ["Array", "Configuration", "Covector", "Element", "Given", "Scalar", "Velocity"]

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | Array
Element: TypeAlias = Any
Configuration: TypeAlias = Element
Velocity: TypeAlias = Any
Covector: TypeAlias = Any
Given: TypeAlias = Any
