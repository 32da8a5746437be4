"""Looks for the best of several local optima."""

import math
from typing import NamedTuple

import numpy as np

from . import ipopt
from .course import Course
from .problem import Problem
from .program import Program
from .reporting import Report
from .stages import Stages

# Shares of each u's size. The first only breaks a symmetry of the guess, which iterates would keep.
_SLIGHT, _HEAVY = 0.01, 0.3
_TRIES = 4
_SETTLING = 10  # iterations, before a try may move its centres again
_ALIKE = 1e-7  # of two costs


class Found(NamedTuple):
    course: Course
    cost: float
    outcome: ipopt.Outcome

    @property
    def is_solved(self) -> bool:
        return self.outcome.status in ipopt.SOLVED


def jolts_for(goes_on: bool, tries: int | None) -> list[float]:
    """One for each try. An earlier plan is first taken as it is."""
    return [0.0 if goes_on else _SLIGHT] + [_HEAVY] * ((tries or (1 if goes_on else _TRIES)) - 1)


def best_of(
    problem: Problem, stages: Stages, course: Course, jolts: list[float], most: int, report: Report
) -> Found:
    """If no try is solved, it is the one that came nearest. An error ends the search."""
    program, best, least = Program(problem, stages, course), None, math.inf
    for number, jolt in enumerate(jolts):
        title = f"try {number + 1} of {len(jolts)}"
        found, violation = _tried(
            problem, stages, program, program.first(jolt, number), most, report, title
        )
        if error := found.outcome.error:
            kept = best if best and best.is_solved else found
            return kept._replace(outcome=kept.outcome._replace(error=error))
        if best is None or (not best.is_solved and (found.is_solved or violation < least)):
            best, least = found, violation
        elif found.is_solved and found.cost < best.cost - _ALIKE * abs(best.cost):
            best = found
    assert best is not None
    return best


def _tried(
    problem: Problem,
    stages: Stages,
    program: Program,
    z: np.ndarray,
    most: int,
    report: Report,
    title: str,
) -> tuple[Found, float]:
    """With its violation. It starts anew, about new centres, if an attitude strays from its own."""
    last, shown = report.iterations + most, 0

    def goes_on(z: np.ndarray) -> bool:
        nonlocal shown
        report.update(title, program.cost(z), program.violation(z), is_iteration=shown > 0)
        shown += 1
        return shown <= _SETTLING or not program.has_strayed(z)

    while True:
        outcome = ipopt.solved(program, z, max(last - report.iterations, 0), goes_on)
        found = Found(program.course(outcome.z), program.cost(outcome.z), outcome)
        if outcome.error or outcome.status != "User_Requested_Stop":
            return found, np.nan_to_num(program.violation(outcome.z), nan=math.inf)
        program, shown = Program(problem, stages, found.course), 0
        z = program.first()
