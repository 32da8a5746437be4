"""Finds where a motion breaks its limits between the ends of steps, and where to enforce them.

A limit along the whole path is a semi-infinite constraint, which an exchange method solves. The
program starts with the ends of the steps alone. Each round finds where the solution dips below a
limit, adds points around each dip, and solves again.

A point's position counts steps from the start, so 2.5 is half way through the third. The state
there is that of a shorter step, as for an output time of a run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .nlp import NLP

_PARTS = 8  # into which a step is cut, and then the bracket of each minimum
_REFINEMENTS = 6  # each narrows a bracket to a quarter
_ADDED = 4  # points on each side of a dip
_DEPTH = 1e-5  # how far the path may go past a limit, as a fraction of the scale of the state
_ROUND_OFF = 1e-11  # as a fraction of the scale of a limit


class Dip(NamedTuple):
    """A local minimum of a margin, at which its limit is broken. `limit` is the limit's index."""

    margin: float
    limit: int
    position: float


def find_dips(nlp: NLP) -> list[Dip]:
    """Return the dips of the motion about which the program is centred, the lowest first."""
    ends, scales = nlp.path_constraints()
    count = ends.shape[1] // 2
    # What the solver has accepted at the ends of the steps is no dip.
    floors = np.minimum(2 * ends.min(axis=1), 0) - _ROUND_OFF * scales

    grid = np.arange(count)[:, None] + np.linspace(0, 1, _PARTS + 1)
    inner = np.moveaxis(nlp.margins_at(grid[:, 1:-1]), -1, 0)
    samples = np.concatenate([ends[:, ::2, None], inner, ends[:, 1::2, None]], axis=-1)
    beside = np.pad(samples, [(0, 0), (0, 0), (1, 1)], "reflect")
    lower, higher = np.sort([beside[..., :-2], beside[..., 2:]], axis=0)
    # A margin that is convex between three samples falls below the middle one by less than it rises
    # above it. At the end of a step one of the three is missing, so the step's own rise is taken.
    rise = higher - samples
    rise[..., [0, -1]] = np.ptp(samples, axis=-1, keepdims=True)
    limit, step, part = np.nonzero((samples <= lower) & (samples - rise < floors[:, None, None]))
    if not len(limit):
        return []

    low, high = grid[step, np.maximum(part - 1, 0)], grid[step, np.minimum(part + 1, _PARTS)]
    each = np.arange(len(limit))
    for _ in range(_REFINEMENTS):
        points = np.linspace(low, high, _PARTS + 1, axis=1)
        margins = np.nan_to_num(nlp.margins_at(points[:, 1:-1])[each, :, limit], nan=np.inf)
        least = margins.argmin(axis=1)
        low, position, high = (points[each, least + i] for i in range(3))
    margin = margins[each, least]
    allowed = np.minimum(floors[limit], -_DEPTH * nlp.margin_slopes(position)[each, limit])
    return sorted(Dip(margin[i], limit[i], position[i]) for i in np.flatnonzero(margin < allowed))


def with_points_around(interior: np.ndarray, dips: Sequence[Dip]) -> np.ndarray:
    """Return these positions, with more that divide the gap in which each dip lies."""
    added = {}
    for _, _, position in reversed(dips):  # so that a gap with several dips takes its lowest
        before = interior[interior < position].max(initial=np.floor(position))
        after = interior[interior > position].min(initial=np.ceil(position))
        added[before] = np.linspace([before, after], position, _ADDED + 1)[1:].ravel()
    return np.unique(np.concatenate([interior, *added.values()]))
