"""Hypothesis strategies. They draw real coordinates, so a failing example shrinks."""

from typing import Any

import jax
import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from .. import _trees
from .._groups import LieGroup
from .._mechanics import Model, State
from ._neighbourhood import Neighbourhood

_MOST_DRAWN = 200  # past this many, hypothesis runs short of room, so most entries share a value


def coordinates(size: int, bound: float = 1.0) -> st.SearchStrategy[np.ndarray]:
    # Rounding keeps out numbers so small that their squares underflow.
    number = st.floats(-1, 1).map(lambda x: bound * round(x, 14))
    return arrays(float, size, elements=number, fill=st.nothing() if size <= _MOST_DRAWN else None)


def velocities(group: LieGroup, bound: float = 1.0) -> st.SearchStrategy[Any]:
    """Velocities whose entries are within ±bound. They shrink to zero."""
    layout = _trees.Layout(group.zero())
    return coordinates(layout.size, bound).map(layout.unflatten)


def elements(group: LieGroup, bound: float = np.pi) -> st.SearchStrategy[Any]:
    """exp of such velocities, which by default reach every rotation. They shrink to e."""
    return velocities(group, bound).map(jax.jit(group.exp))


def states(
    model: Model, *, around: State | None = None, step: float | None = None
) -> st.SearchStrategy[State]:
    """States near `around`, or near `model.initial_state()`, to which they shrink.

    Velocities change by up to 0.5, or by less if that would go far in one `step`.
    """
    return states_in(Neighbourhood(model, around, step))


def states_in(neighbourhood: Neighbourhood) -> st.SearchStrategy[State]:
    return coordinates(neighbourhood.size).map(neighbourhood.state)
