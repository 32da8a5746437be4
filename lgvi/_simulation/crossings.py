"""Where within a step a function changes sign, and whether it passes through zero there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LEAD = 1e-6  # a root within this share of a run's first step is the one that it starts on
_EPSILON = float(np.finfo(float).eps)
_BESIDE = 1e-9  # of a step

Gap = Callable[[float], float]  # of the share of the step


def root_of(gap: Gap, first: float, last: float, *, zero_counts: bool) -> float:
    """The gap may jump, and may rest at zero, which is a crossing only if `zero_counts`."""
    from scipy.optimize import brentq

    start = gap(first)
    side = math.copysign(1.0, start) if zero_counts else 1.0
    zero = 1e-300 * (-side if zero_counts else side)
    leaves_at_once = not (start or zero_counts) and gap(first + LEAD * (last - first)) < 0
    if leaves_at_once or (start or zero) * side < 0 or (gap(last) or zero) * side > 0:
        return first
    return brentq(lambda x: gap(x) or zero, first, last, xtol=_EPSILON, maxiter=300, disp=False)


class Jump(NamedTuple):
    before: float
    after: float
    is_wrap: bool  # it was leaving zero and now nears it, as at an angle's seam or at a pole


def jump_at(gap: Gap, root: float, last: float) -> Jump | None:
    """None at a true root, and for a flag that is constant on each side, and so means to jump."""
    before, after = gap(max(root - _BESIDE, 0.0)), gap(min(root + _BESIDE, last))
    start, end = gap(0.0), gap(last)
    if abs(after - before) <= abs(end - start) / 2 or (start == before and after == end):
        return None
    return Jump(before, after, abs(start) <= abs(before) and abs(end) <= abs(after))
