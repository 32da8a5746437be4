"""One drawn case: entries of the tables, a seed for all their numbers, and how it is run."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import lgvi

from . import interfaces
from .features import FEATURES, RULES, STEPPINGS
from .frames import Frame
from .motions import motion_of
from .problems import Problem
from .systems import SYSTEMS


@dataclass(frozen=True)
class Case:
    """Cases with the same names share their compiled code, whatever their seed and their frame."""

    system: str
    rule: str
    stepping: str
    features: tuple[str, ...] = ()
    seed: int = 0
    frame: Frame = field(default_factory=Frame)
    addition: Callable | None = None  # a further feature, which must change nothing
    interface: Callable = interfaces.simulate
    has_whole_steps: bool = False  # otherwise the last may be shorter

    # These three vary a case to find how far its motion can be trusted.
    refinement: float = 1.0  # divides the steps
    nudge: float = 0.0  # the relative change of the first velocity
    holds: bool = True  # otherwise a held force acts as a plain one

    @functools.cached_property
    def problem(self):
        system, rng = SYSTEMS[self.system], self._generator("system")
        problem = Problem(system, self.frame, rng, self.has_whole_steps, self.holds)
        problem.options["rule"] = RULES[self.rule]
        STEPPINGS[self.stepping].choose(problem, self._generator("stepping"), self.refinement)
        for name in self.features:
            FEATURES[name](problem, self._generator(name))
        if self.addition:
            self.addition(problem, self._generator("addition"))
        return problem

    def _generator(self, name):
        """Give each part its own numbers, so that a failing case can be reduced part by part."""
        return np.random.default_rng([self.seed, *name.encode()])


@functools.lru_cache(maxsize=16)
def motion(case):
    """Run a case. An `AccuracyWarning` is kept in the result, and any other is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", lgvi.AccuracyWarning)
        result = case.interface(case.problem, case.problem.start(case.nudge))
    return motion_of(result, case.problem)
