"""Results in memory and in files.

A result consists of plain arrays and text, and nothing in this package depends on the solver.
"""

from .metadata import Checkpoint, RunRecord
from .trajectory import Trajectory
