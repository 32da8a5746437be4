"""The errors and the warning that users meet."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the field and what it needs."""


class SimulationError(RuntimeError):
    """A run that could not go on. `trajectory` holds the part that was good."""

    def __init__(self, message: str, trajectory: Any = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


class AccuracyWarning(UserWarning):
    """A result that may be wrong. The message says from when, why, and what cures it.

    That of a single run has the run as its `trajectory`.
    """

    trajectory: object = None


def warn_of_accuracy(message: str) -> None:
    """At the line that called lgvi."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "lgvi":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."
