"""What a user subclasses. It knows nothing of time stepping."""

from .fields import field
from .force import Force, Held
from .model import MechanicalModel, Model
from .state import State

__all__ = ["Force", "Held", "MechanicalModel", "Model", "State", "field"]
