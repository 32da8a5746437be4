"""Optimal control: the steps of a run as the constraints of a nonlinear program."""

from .plan import Plan
from .planning import optimal_control

__all__ = ["Plan", "optimal_control"]
