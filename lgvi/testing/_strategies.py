"""Hypothesis strategies. They draw real coordinates, so a failing example shrinks."""

import numpy as np
from hypothesis import strategies as st

from .. import _trees, checks
from .._backend import compiled
from .._groups import LieGroup
from .._mechanics import Model, State
from ..typing import Element, Velocity
from ._neighbourhood import Neighbourhood

_MOST_DRAWN = 199  # past this many, hypothesis runs short of room, so the entries repeat
_SCALES = (1.0,) * 24 + (0.0, 0.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-11)


def _number(coarse: int, fine: int, scale: float) -> float:
    return scale * min(1.0, (coarse + fine / 97) / 50)


# Into floats and larger integers, hypothesis mixes the constants of whatever modules are imported.
_NUMBERS = st.builds(_number, st.integers(-50, 50), st.integers(0, 96), st.sampled_from(_SCALES))


def coordinates(size: int, bound: float = 1.0) -> st.SearchStrategy[np.ndarray]:
    drawn = st.tuples(*[_NUMBERS] * min(size, _MOST_DRAWN))
    return drawn.map(lambda numbers: bound * np.resize(np.array(numbers, float), size))


def velocities(group: LieGroup, bound: float = 1.0) -> st.SearchStrategy[Velocity]:
    """Velocities whose entries are within ±bound. They shrink to zero."""
    layout = _trees.Layout(group.zero())
    return coordinates(layout.size, checks.number("bound", bound)).map(layout.unflatten)


def elements(group: LieGroup, bound: float = np.pi) -> st.SearchStrategy[Element]:
    """exp of such velocities, which by default reach every rotation. They shrink to e."""
    return velocities(group, bound).map(compiled(group.exp))


def states(
    model: Model, *, around: State | None = None, step: float | None = None
) -> st.SearchStrategy[State]:
    """States near `around`, or near `model.initial_state()`, to which they shrink.

    Velocities change by up to 0.5, or by less if that would go far in one `step`.
    """
    return states_in(Neighbourhood(model, around, step))


def states_in(neighbourhood: Neighbourhood) -> st.SearchStrategy[State]:
    return coordinates(neighbourhood.size).map(neighbourhood.state)
