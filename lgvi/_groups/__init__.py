"""Lie groups. They know no mechanics."""

from .base import Element, LieGroup, Velocity
from .composite import Power, Product
from .euclidean import Euclidean
from .se3 import SE3
from .so3 import SO3

__all__ = ["SE3", "SO3", "Element", "Euclidean", "LieGroup", "Power", "Product", "Velocity"]
