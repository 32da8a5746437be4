"""A point of phase space, at a time."""

from typing import NamedTuple

from ..typing import Configuration, Covector, Scalar


class State(NamedTuple):
    """The time, the configuration, and the momentum in the body frame. See `Model.state`."""

    t: Scalar
    q: Configuration
    p: Covector
