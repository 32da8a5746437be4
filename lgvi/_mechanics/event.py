"""Events: changes of sign of a function of the state, which a run locates by root finding."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._errors import InputError
from ..typing import Configuration, Given, Scalar, Velocity

Condition = Callable[[Scalar, Configuration, Velocity], Scalar]
Jump = Callable[[Scalar, Configuration, Velocity], tuple[Given, Given]]


@dataclass(frozen=True)
class Event:
    """A change of sign of `condition(t, q, v)`, which a run records in `events`.

    The jump of an angle that wraps round is no event. Nor is a zero that the run starts on, unless
    the event has a `then`, and the zero is crossed in its direction of ±1, or is a wall that a
    force pushes the body into from the positive side.

    Attributes:
        condition: Returns a signed number. Or a boolean, which rises where it becomes true.
        direction: 1 for only where it rises, and −1 for only where it falls.
        stop: Whether the run ends there, with the event's name as its `reason`.
        then: The jump map. It takes (t, q, v) and returns the (q, v) that the run goes on from.
            The change of energy counts as work.

    Raises:
        InputError: If an attribute is not of its kind.

    Example:
        >>> body = lgvi.get_model("rigid-body")()
        >>> alarm = lgvi.Event(lambda t, q, v: t - 0.25, stop=True)
        >>> start, events = body.initial_state(), {"a": alarm}
        >>> run = lgvi.simulate(body, start, step=0.1, duration=1, events=events)
        >>> run.reason, round(float(run.t[-1]), 12)
        ('a', 0.25)
    """

    condition: Condition
    _: KW_ONLY
    direction: int = 0
    stop: bool = False
    then: Jump | None = None

    def __post_init__(self) -> None:
        if not callable(self.condition):
            raise InputError(
                f"An Event's condition must be a function of (t, q, v). Got {self.condition!r}."
            )
        if np.ndim(self.direction) or self.direction not in (-1, 0, 1):
            raise InputError(
                "An Event's direction must be 1 for rising, -1 for falling or 0 for both. "
                f"Got {self.direction!r}."
            )
        if not isinstance(self.stop, bool | np.bool_):
            raise InputError(f"An Event's stop must be True or False. Got {self.stop!r}.")
        if getattr(self.condition, "terminal", False) and not self.stop:
            raise InputError("A condition's attribute terminal is SciPy's. Give Event stop=True.")
        if getattr(self.condition, "direction", 0) in (-1, 1) and not self.direction:
            raise InputError("A condition's attribute direction is SciPy's. Give it to Event.")
        if self.then is not None and not callable(self.then):
            raise InputError(
                "An Event's then must be a function of (t, q, v) that gives the new (q, v). "
                f"Got {self.then!r}."
            )
