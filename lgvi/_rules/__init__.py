"""Rules turn a model into a discrete Lagrangian and discrete forces."""

from .base import DiscreteLagrangian
from .galerkin import Galerkin, Midpoint, Trapezoidal
from .quadrature import GaussLegendre, GaussLobatto, Quadrature
from .verlet import Verlet

__all__ = [
    "DiscreteLagrangian",
    "Galerkin",
    "GaussLegendre",
    "GaussLobatto",
    "Midpoint",
    "Quadrature",
    "Trapezoidal",
    "Verlet",
]
