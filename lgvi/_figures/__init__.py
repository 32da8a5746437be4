"""Figures and moving pictures. matplotlib is imported only when one is drawn."""

from .animation import animate
from .plot import plot

__all__ = ["animate", "plot"]
