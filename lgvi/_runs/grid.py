"""The times of a run, as asked for and checked."""

import math
from typing import NamedTuple

from .. import _trees, checks
from .._engines.loop import Clock
from .._engines.system import checked_step
from .._errors import InputError
from ..typing import Given

MAX_SAMPLES = 10**9
_MAX_STEPS = 2**53  # the count is a double


class TimeGrid(NamedTuple):
    clock: Clock
    duration: float
    whole_steps: int
    last_share: float  # of a step, which is left over

    @property
    def total_steps(self) -> int:
        return self.whole_steps + (self.last_share > 0)

    @property
    def total_samples(self) -> int:
        return 1 + math.ceil(self.total_steps / self.clock.save_every)


def require_known(values: _trees.Tree) -> None:
    if not _trees.is_concrete(values):
        raise InputError(
            "A run or a Stepper cannot work under jit, grad or vmap. Use lgvi.advance."
        )


def checked_grid(start: float, step: Given, duration: Given, save_every: Given = 1) -> TimeGrid:
    step, duration = checked_step(step), checks.number("duration", duration, unit="s")
    require_known((step, duration))
    if duration < 0:
        raise InputError(f"duration is {duration:g}. To run backwards, make step negative.")
    clock = Clock(start, step, save_every=float(checks.count("save_every", save_every)))
    ratio, resolution = duration / abs(step), math.ulp(abs(start) + duration)
    if ratio >= _MAX_STEPS:
        raise InputError(f"duration / step is {ratio:.3g} steps, which is too many to count.")
    if 0 < min(abs(step) * clock.save_every, duration) < 2 * resolution:
        raise InputError(
            f"Near t = {start:.10g} the time is kept only to {resolution:.1g}, which cannot "
            "tell the saved states apart. Count the time from a later origin."
        )
    # 0.3 / 0.1 is 2.9999999999999996, and a duration may be the difference of two late times.
    slack = min(1e-9 * ratio, 1e-9 + 1e-15 * ratio)
    is_whole = abs(ratio - round(ratio)) <= max(slack, min(2 * resolution / abs(step), ratio / 2))
    whole = round(ratio) if is_whole else math.floor(ratio)
    grid = TimeGrid(clock, duration, whole, 0.0 if is_whole else ratio - whole)
    if grid.total_samples > MAX_SAMPLES:
        raise InputError(
            f"This would save {grid.total_samples:.3g} samples, and the limit is "
            f"{MAX_SAMPLES:.0e}. Raise save_every, or shorten the duration."
        )
    return grid
