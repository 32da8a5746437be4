"""The table of changes to a case that must not change its motion."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import features, interfaces
from .frames import Frame
from .systems import SYSTEMS


class Effect(enum.Enum):
    """What a transformation may do to the discrete motion."""

    NONE = "it stays the same to the bit"
    ROUNDS = "the steps stay the same, and the arithmetic may not"
    RESTATES = "the steps stay the same if the way of stepping is covariant"
    SPLITS = "some steps are split, so the motion changes by the rule's error"


class Transformation(NamedTuple):
    apply: Callable  # gives the changed case, from a case and a generator
    effect: Effect
    keeps_rows: bool = False  # whether the same steps give the same saved times
    cost: float = 1.0  # of compiling, where the case's own run is 1; 0 if it changes only data
    needs_whole_steps: bool = False
    suits: Callable = lambda system: True


def _size(rng, largest):
    """Draw a number of either sign. Half of them are within a factor of two of the largest."""
    size = rng.choice([largest * rng.uniform(0.5, 1), largest ** rng.random()])
    return float(rng.choice([-1, 1]) * size)


def _with_frame(case, **changes):
    return replace(case, frame=replace(case.frame, **changes))


def other_origin(case, rng):
    return _with_frame(case, origin=_size(rng, 2e9))


def other_units(case, rng):
    length, time, mass = (abs(x) ** np.sign(x).item() for x in (_size(rng, 1e12) for _ in range(3)))
    return _with_frame(case, length=length, time=time, mass=mass)


def shifted_frame(case, rng):
    return _with_frame(case, shift=tuple((_size(rng, 1e6) * rng.uniform(-1, 1, 3)).tolist()))


def moving_frame(case, rng):
    velocity = 10 ** rng.uniform(0, 3.7) * rng.uniform(-1, 1, 3)
    return _with_frame(case, velocity=tuple(velocity.tolist()))


def any_frame(rng):
    """Draw the frame of a case before it is transformed. Half of them are the reference frame."""
    units = 10 ** rng.uniform(-12, 12, 3) if rng.random() < 0.3 else np.ones(3)
    return Frame(*units.tolist(), origin=_size(rng, 2e9) if rng.random() < 0.3 else 0.0)


def _adding(feature):
    return lambda case, rng: replace(case, addition=feature)


def _through(interface):
    return lambda case, rng: replace(case, interface=interface)


def _on_the_jax_engine(problem, rng):
    problem.options["engine"] = "jax"


def _of_frame(apply, **options):
    return Transformation(apply, Effect.RESTATES, keeps_rows=True, cost=0, **options)


def _of_flow(interface, **options):
    return Transformation(_through(interface), Effect.ROUNDS, needs_whole_steps=True, **options)


def _is_galilean(system):
    return SYSTEMS[system].is_galilean


TRANSFORMATIONS = {
    "origin of time": _of_frame(other_origin),
    "units": _of_frame(other_units),
    "shifted frame": _of_frame(shifted_frame, suits=_is_galilean),
    "moving frame": _of_frame(moving_frame, suits=_is_galilean),
    "added resume": Transformation(_adding(features.resume), Effect.NONE, keeps_rows=True, cost=0),
    "added phase": Transformation(_adding(features.idle_phase), Effect.SPLITS, cost=0),
    "added output times": Transformation(_adding(features.save_at), Effect.NONE),
    "added event": Transformation(_adding(features.idle_event), Effect.ROUNDS),
    "added jumps": Transformation(_adding(features.idle_jump), Effect.SPLITS),
    "added breakpoints": Transformation(_adding(features.breakpoints), Effect.SPLITS),
    "ensemble": Transformation(_through(interfaces.ensemble), Effect.NONE, keeps_rows=True),
    "advance": _of_flow(interfaces.advance),
    "rollout": _of_flow(interfaces.rollout),
    "stepper": _of_flow(interfaces.stepper),
    "jax engine": Transformation(
        _adding(_on_the_jax_engine), Effect.ROUNDS, keeps_rows=True, cost=3
    ),
}
