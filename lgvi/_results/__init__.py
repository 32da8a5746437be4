"""Results in memory and in files.

A result consists of plain arrays and text, and nothing in this package depends on the solver.
"""

from .record import Checkpoint, Record
from .trajectory import Trajectory

__all__ = ["Checkpoint", "Record", "Trajectory"]
