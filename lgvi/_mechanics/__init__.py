"""What a user subclasses. It knows nothing of time stepping."""

from .fields import field
from .force import Force
from .model import MechanicalModel, Model
from .state import State

__all__ = ["Force", "MechanicalModel", "Model", "State", "field"]
