"""A point of phase space, at a time."""

from typing import Any, NamedTuple

from .._groups import Element, Velocity


class State(NamedTuple):
    """The time, the configuration, and the momentum in the body frame. See `Model.state`."""

    t: Any
    q: Element
    p: Velocity
