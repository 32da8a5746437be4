"""Rules, which turn a model into a discrete Lagrangian and discrete forces."""

from .base import DiscreteLagrangian
from .composition import Composition
from .galerkin import Galerkin, Midpoint, Trapezoidal
from .quadrature import GaussLegendre, GaussLobatto, Quadrature
from .verlet import Verlet
