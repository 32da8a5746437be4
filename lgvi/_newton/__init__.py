"""Solves nonlinear equations by Newton's method. It does not know what the unknowns mean."""

from .finder import known_root, root_finder
from .iteration import REGULARIZATION, FindRoot, JacobianAge, Regularization

__all__ = [
    "REGULARIZATION",
    "FindRoot",
    "JacobianAge",
    "Regularization",
    "known_root",
    "root_finder",
]
