"""Looks for the best of several local optima."""

import itertools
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


def tries_of(courses: list[Course], goes_on: bool, count: int | None) -> list[tuple[Course, float]]:
    """The courses in turn, each with a jolt. An earlier plan is first taken as it is."""
    jolts = itertools.chain([0.0 if goes_on else _SLIGHT] * len(courses), itertools.repeat(_HEAVY))
    pairs = zip(itertools.cycle(courses), jolts)
    return list(itertools.islice(pairs, count or (1 if goes_on else _TRIES)))


def best_of(
    problem: Problem, stages: Stages, tries: list[tuple[Course, float]], most: int, report: Report
) -> Found:
    """If none is solved, it is the one that came nearest."""
    best, least = None, math.inf
    for number, (course, jolt) in enumerate(tries):
        program, title = Program(problem, stages, course), f"try {number + 1} of {len(tries)}"
        z = program.first(jolt, number)
        found, violation = _tried(problem, stages, program, z, most, report, title)
        if found.outcome.error or report.is_interrupted:
            kept = best if best and best.is_solved else found
            return kept._replace(outcome=kept.outcome._replace(error=found.outcome.error))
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
    """With its violation. It starts anew from where it is if an attitude strays from its centre,
    or if it was solved on the scale of a guess that had run wild.
    """
    last, shown, may_rescale = report.iterations + most, 0, True

    def goes_on(z: np.ndarray) -> bool:
        nonlocal shown
        report.update(title, program.cost(z), program.violation(z), is_iteration=shown > 0)
        shown += 1
        return not (report.is_interrupted or (shown > _SETTLING and program.has_strayed(z)))

    while True:
        outcome = ipopt.solved(program, z, max(last - report.iterations, 0), goes_on)
        found = Found(program.course(outcome.z), program.cost(outcome.z), outcome)
        ends = found, np.nan_to_num(program.violation(outcome.z), nan=math.inf)
        may_go_on = outcome.status == "User_Requested_Stop" or (found.is_solved and may_rescale)
        if outcome.error or report.is_interrupted or not may_go_on:
            return ends
        before, program, shown = program, Program(problem, stages, found.course), 0
        if found.is_solved and not before.is_coarser_than(program):
            return ends
        z, may_rescale = program.first(), may_rescale and not found.is_solved
