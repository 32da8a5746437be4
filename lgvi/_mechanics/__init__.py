"""What a user subclasses. It knows nothing of time stepping."""

from .compiling import compiled
from .event import Event
from .fields import field
from .force import Force, Held
from .model import MechanicalModel, Model
from .state import State
from .switches import is_off

__all__ = [
    "Event",
    "Force",
    "Held",
    "MechanicalModel",
    "Model",
    "State",
    "compiled",
    "field",
    "is_off",
]
