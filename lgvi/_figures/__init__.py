"""Figures and moving pictures. matplotlib is imported only when one is drawn."""

from .animation import animate
from .plot import plot
from .saving import save_picture

__all__ = ["animate", "plot", "save_picture"]
