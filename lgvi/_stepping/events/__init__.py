"""Event handling: finding where a trigger's condition changes sign, and what then happens.

The adaptive loop calls `locate_events` after each trial, and `apply_events` as it commits a step.
`evaluation` computes the conditions, and `root_finding` chooses where to evaluate them next.
`scanning` shows it the roots that the ends of a long step hide.
"""

from .jumps import apply_events
from .location import locate_events
