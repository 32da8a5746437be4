"""Goes over a step for its events, a trial at a time, and ends it at one that stops or jumps."""

from typing import NamedTuple

import jax.numpy as jnp

from ... import _trees
from ..._trees import Flag
from ...typing import Array, Scalar
from ..state import EPSILON, SNAP, Course, Phase, Reading, Stride
from . import root_finding
from .evaluation import Helm


class Scan(NamedTuple):
    stride: Stride
    leaps: Array
    phase: Scalar  # the next
    fired: Array  # the triggers that do where the trial ends


def scanned(helm: Helm, course: Course, scan: Scan, trial: Reading, is_whole: Flag) -> Scan:
    """With what a trial has shown. The step `is_whole` if nothing of it has been looked at."""
    plan, stride, is_search = helm.plan, scan.stride, course.phase == Phase.SEARCH
    narrowed = root_finding.narrowed(plan, stride.search, trial, stride.reading)
    search = _trees.where(is_search, narrowed, stride.search)
    aim, is_open, settled = root_finding.found(plan, search, stride.length, is_whole)
    is_hit = settled.any() & (aim == trial.at) & (is_search | (course.phase == Phase.STEP))

    leaps, wraps = root_finding.leapt(course.reading, search, stride.reading)
    fired = is_hit & settled & ~(wraps & ~plan.limits)
    is_news = fired & leaps & ~plan.limits & jnp.isnan(scan.leaps[0])
    around = jnp.where(is_news, jnp.array([search.low.gaps, search.high.gaps]), scan.leaps)

    ends = (fired & plan.mask(lambda trigger: trigger.stops or trigger.then)).any()
    beyond, goes_on = root_finding.passed(plan, search.low, search.high), is_hit & ~ends
    onward = search._replace(low=beyond, high=stride.reading, trials=0.0)
    stride = stride._replace(
        reading=_trees.where(is_open & ~ends, stride.reading, beyond),
        search=_trees.where(goes_on, onward, search)._replace(aim=aim),
        fired=fired & ends,
    )
    phase = jnp.where(goes_on, float(Phase.RESCAN), float(Phase.SEARCH))
    phase = jnp.where(is_open & ~ends, phase, float(Phase.SETTLED))
    return Scan(_trees.where(ends, _cut(helm, stride, course.t), stride), around, phase, fired)


def _cut(helm: Helm, stride: Stride, began: Scalar) -> Stride:
    """The step, ended where the search has. Its time moves on, however short it is."""
    part, way = stride.search.aim, helm.way
    slack = 2 * root_finding.RESOLUTION * stride.length + SNAP * jnp.abs(stride.t)
    is_all = (stride.length - part <= slack) & (part > 0)
    t = began + way * jnp.where(part > 0, jnp.maximum(part, EPSILON * jnp.abs(began)), 0.0)
    return stride._replace(
        t=jnp.where(is_all, stride.t, t),
        beside=jnp.where(is_all, stride.beside, t),
        ends_on_grid=stride.ends_on_grid & (is_all | helm.plan.varies),
        ends_on_breakpoint=stride.ends_on_breakpoint & is_all,
        is_short=stride.is_short | ~is_all,
    )
