"""Whether a run has gone wrong, why, and what cures it."""
