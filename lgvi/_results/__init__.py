"""Results, in memory and in files. They are plain arrays and text, and know no solver."""

from .record import Checkpoint, Record, Sample
from .trajectory import Trajectory, load

__all__ = ["Checkpoint", "Record", "Sample", "Trajectory", "load"]
