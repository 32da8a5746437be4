"""A model's constraints, as one object that the rest of lgvi uses without asking for their kind."""

from ..._newton import FindRoot, root_finder
from ..lagrangian import LagrangianSystem
from .base import Constraints
from .function import has_holonomic_constraints, has_piecewise_constraints
from .holonomic import HolonomicConstraints


def constraints_of(model: LagrangianSystem, find_root: FindRoot | None = None) -> Constraints:
    """Return the constraint object that suits the model. By default it solves in plain JAX."""
    kind = HolonomicConstraints if has_holonomic_constraints(model) else Constraints
    return kind(model, find_root or root_finder("jax"))
