"""Runs: engines, chunks, saving and stopping. It does not know how a step is solved."""

from .advance import advance
from .linearize import linearize
from .simulate import resume, simulate

__all__ = ["advance", "linearize", "resume", "simulate"]
