"""Results, in memory and in files. They are plain arrays and text, and know no solver."""

from .record import Checkpoint, Record
from .trajectory import Trajectory

__all__ = ["Checkpoint", "Record", "Trajectory"]
