"""What a user subclasses. It knows nothing of time stepping."""

from .._backend.functions import compiled
from .._dynamics.state import State
from .._fields.parameters import field
from .._fields.switches import is_off
from .event import Event
from .force import Force, Held
from .model import MechanicalModel, Model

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
