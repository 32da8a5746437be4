"""A model's constraints, as one object that the rest of lgvi uses without asking for their kind."""

from ..lagrangian import LagrangianSystem
from .base import ByConstraint, Constraints
from .function import has_holonomic_constraints
from .holonomic import HolonomicConstraints

__all__ = ["ByConstraint", "Constraints", "constraints_of"]


def constraints_of(model: LagrangianSystem) -> Constraints:
    """Return the constraint object that suits the model."""
    return (HolonomicConstraints if has_holonomic_constraints(model) else Constraints)(model)
