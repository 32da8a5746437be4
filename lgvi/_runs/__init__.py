"""Runs: the order of steps, events, saving and ensembles. It does not know how a step is solved."""

from .advance import advance, linearize, rollout
from .ensembles.ensemble import simulate_many
from .simulate import resume, simulate
from .stepper import Stepper
from .velocity import velocity

__all__ = [
    "Stepper",
    "advance",
    "linearize",
    "resume",
    "rollout",
    "simulate",
    "simulate_many",
    "velocity",
]
