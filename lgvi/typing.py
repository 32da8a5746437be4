"""Names for what lgvi's functions take and give.

The shape of an element or a velocity depends on its group, so a type checker cannot know it.
"""

from typing import Any, TypeAlias

import jax
import numpy as np

__all__ = ["Array", "Configuration", "Covector", "Element", "Given", "Scalar", "Velocity"]

Array: TypeAlias = jax.Array | np.ndarray  # known, or traced
Scalar: TypeAlias = float | Array  # a single number or flag
Element: TypeAlias = Any  # of a Lie group: an array, or a dict of elements by factor
Configuration: TypeAlias = Element  # q: the element that says where a model is
Velocity: TypeAlias = Any  # in the group's algebra: an array, or a dict of velocities by factor
Covector: TypeAlias = Any  # a momentum, a force or an impulse, shaped like a velocity
Given: TypeAlias = Any  # as a user holds it, before a check: a list, a quantity, a Rotation, ...
