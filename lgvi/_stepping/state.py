"""The numbers that steer a run: those that it is given, and those that it carries."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._newton.iteration import Wear
from .._solver.integrator import SolverState
from .._trees import Flag, Tree
from ..typing import Array, Scalar, Velocity
from .monitors import Tally

EPSILON = float(np.finfo(float).eps)
SNAP = 16 * EPSILON  # times that differ by less than this share are the same
BESIDE = 4 * EPSILON  # how far from a breakpoint the steps on either side of it keep
OUTPUTS, BREAKPOINTS = 512, 32  # in a window


class Window(NamedTuple):
    """A part of a list of times, which are negated if the run goes backwards."""

    times: Array  # infinite past the list's end
    first: Scalar = 0.0

    def __call__(self, number: Scalar) -> Scalar:
        return jnp.asarray(self.times)[jnp.asarray(number - self.first).astype(int)]

    def is_spent(self, number: Scalar) -> Flag:
        return number - self.first >= len(self.times) - 2


class Orders(NamedTuple):
    levels: Array  # that the observables of triggers cross
    tolerance: float = 0.0
    longest: float = math.inf  # of steps with a tolerance
    end: float = math.inf  # in fixed steps from the clock's start; or else a time, as in a window
    closes: float = 0.0  # whether a step may be shortened to reach it
    outputs: Window = Window(np.full(OUTPUTS, math.inf))
    breakpoints: Window = Window(np.full(BREAKPOINTS, math.inf))


class Reading(NamedTuple):
    """The conditions of all triggers, at some way into a step."""

    at: Scalar
    gaps: Array  # NaN before they are known
    rates: Array  # along the run, whichever way it goes
    sides: Array  # ±1, or 0 for one that has not left zero. On a root, it is the side ahead.


class Point(NamedTuple):
    """Where a step, or a part of one, ends."""

    solver: SolverState
    tally: Tally
    v: Velocity | None  # if anything but a reading needs it


class Phase(enum.IntEnum):
    """What the next turn tries."""

    STEP = 0
    CHECK = 1  # the step in one piece, to tell the error of its halves
    SEARCH = 2  # a part of it, to find an event
    OUTPUT = 3  # a part of it, to be saved
    RESCAN = 4  # nothing: it looks on from an event
    SETTLED = 5  # no turn begins in this: the run moves on at once


class Search(NamedTuple):
    """No event is left before `low`, and one may lie before `high`."""

    low: Reading
    high: Reading
    aim: Scalar  # where to try next
    trials: Scalar
    steepest: Array  # the largest rates that the trials have met


class Stride(NamedTuple):
    """A step that has been taken, but that the run has yet to move on by."""

    t: Scalar  # where it ends
    beside: Scalar  # the state's own time, which keeps off a breakpoint
    reading: Reading
    wear: Wear | None
    length: Scalar  # as planned
    ends_on_grid: Flag
    ends_on_breakpoint: Flag
    is_short: Flag  # whether it is less than was wanted
    search: Search
    fired: Array  # the triggers that end it


class Course(NamedTuple):
    t: Scalar
    v: Velocity | None
    reading: Reading
    memory: Tree  # of the way of stepping
    jumped: Array  # when each trigger last did
    leaps: Array  # the values around each one's first change of sign that was no root
    stride: Stride
    ahead: Point  # where the stride ends
    next_memory: Tree  # and the memory there
    phase: Scalar = float(Phase.STEP)
    splits: Scalar = 0.0  # the steps that have ended off a fixed grid
    is_off_grid: Flag = False
    outputs: Scalar = 0.0  # how many lie behind
    breakpoints: Scalar = 0.0
    sudden: Scalar = 0.0  # the jumps in a row that have come at once
    is_unshown: Flag = False  # whether the state has yet to get the row that is due
    is_blocked: Flag = False  # whether the next step would pass the end
    cause: Scalar = 0.0  # the trigger that ended the run, or the length that did
