"""What stays the same throughout one call of the compiled loop.

Lists of times, and the time at which a run ends, are multiplied by the run's direction, ±1. So they
always increase, even in a run that goes backwards.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._newton import root_finder
from .._solver.integrator import Integrator
from .._solver.system import DiscreteSystem
from .._trees import Flag
from ..typing import Array, Scalar
from .config import LoopConfig

EPSILON = float(np.finfo(float).eps)
TIME_TOLERANCE = 16 * EPSILON  # times that differ by less than this fraction are the same
BREAKPOINT_OFFSET = 4 * EPSILON  # how far short of a breakpoint, and past it, steps end and start
OUTPUT_WINDOW, BREAKPOINT_WINDOW = 512, 32  # the times of each kind that one call can see


class Clock(NamedTuple):
    """A uniform grid of times. Its points are computed, not summed, so no round-off builds up.

    With variable steps, `step` is the direction, ±1, which a diagnosis may scale to shorten them.
    """

    start: Scalar
    step: Scalar
    save_every: float = 1.0  # 0 if no step is saved for its number
    first: float = 0.0  # the number of steps that the run had taken at `start`

    def time(self, index: Scalar) -> Scalar:
        return self.start + index * self.step

    def steps_to_next_save(self, index: Scalar) -> Scalar:
        every = self.save_every
        return jnp.where(every > 0, (jnp.floor(index / every) + 1) * every - index, jnp.inf)

    def saves(self, index: Scalar) -> Flag:
        every = self.save_every
        return (every > 0) & (jnp.floor(index / every) * every == index)


class Segment(NamedTuple):
    """How far one call of the loop may go."""

    stop: float = 0.0  # the number of the step at which to pause
    fraction: float = 1.0  # of a step: below 1 for a last step or a probe, above 1 to stretch one
    end: float = math.inf  # of the run: an index of the clock, or a time if steps adapt
    is_final: float = 0.0  # whether a step may be shortened to reach that end


class Window(NamedTuple):
    """A part of a long list of times, of a fixed size. It is infinite past the list's end."""

    times: Array
    first: Scalar = 0.0  # the index in the whole list of its first time

    def at(self, index: Scalar) -> Scalar:
        return jnp.asarray(self.times)[jnp.asarray(index - self.first).astype(int)]

    def is_exhausted(self, index: Scalar) -> Flag:
        """Return whether the loop must pause at this index, so that the window can move on."""
        return index - self.first >= len(self.times) - 2


class LoopParameters(NamedTuple):
    """The numbers that the adaptive loop reads. A change to them compiles nothing."""

    levels: Array  # for each trigger, the value that its observable crosses
    tolerance: float = 0.0
    max_step: float = math.inf  # under a tolerance
    outputs: Window = Window(np.full(OUTPUT_WINDOW, math.inf))
    breakpoints: Window = Window(np.full(BREAKPOINT_WINDOW, math.inf))


class LoopInputs(NamedTuple):
    """The constants of the loop. A run with no configuration needs only the fixed-step loop."""

    system: DiscreteSystem
    clock: Clock
    segment: Segment = Segment()
    parameters: LoopParameters | None = None
    static_config: _trees.Static | None = None

    @property
    def config(self) -> LoopConfig:
        return LoopConfig() if self.static_config is None else self.static_config.value


class LoopContext:
    """The inputs as the traced loop sees them, with the integrator for one engine."""

    def __init__(self, inputs: LoopInputs, engine: str) -> None:
        self.system, self.clock, self.segment = inputs.system, inputs.clock, inputs.segment
        self.model, self.config, self.engine = inputs.system.model, inputs.config, engine
        self.parameters = inputs.parameters or LoopParameters(np.zeros(0))
        self.integrator = Integrator(inputs.system, root_finder(engine))
        self.direction = jnp.sign(inputs.clock.step)

    def has_reached(self, time: Scalar, t: Scalar) -> Flag:
        """Return whether t is at or past a time from a `Window`."""
        return time <= self.direction * t + TIME_TOLERANCE * jnp.abs(t)
