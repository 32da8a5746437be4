"""Multistart: solves the program from several starting points, and keeps the best local optimum."""

import itertools
import signal
import threading
import time
from typing import Self

import numpy as np

from .._runs.progress import new_bar
from .._waiting import LONG_SECONDS, log_status
from . import ipopt
from .ipopt import Solution
from .motion import Motion
from .nlp import NLP
from .path_constraints import find_dips, with_points_around
from .stages import Stages

# The noise in the controls, as a fraction of their scale. The slight one only breaks a symmetry of
# the guess, which the iterates would keep.
_SLIGHT_NOISE, _HEAVY_NOISE = 0.01, 0.3
_DEFAULT_TRIES = 4
_SETTLING_ITERATIONS = 10  # before a solve may be stopped to centre its charts again
_MAX_ROUNDS = 10  # of the exchange method
_COST_TOLERANCE = 1e-7  # the relative difference below which two costs are equal
Start = tuple[Motion, float]  # an initial guess, and the noise to add to it


class IterationLog:
    """Counts the iterations, and shows them with a progress bar or else a line now and then.

    While it is entered, a first Ctrl-C only sets `is_interrupted`. CasADi would swallow the
    exception, and the plan would be lost with it.
    """

    def __init__(self, has_bar: bool) -> None:
        self._bar = new_bar("iterations") if has_bar else None
        self.iterations, self._opened, self._due = 0, time.monotonic(), LONG_SECONDS
        self.is_interrupted = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle_interrupt)
        return self

    def _handle_interrupt(self, *_: object) -> None:
        self.is_interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def __exit__(self, *_: object) -> None:
        if signal.getsignal(signal.SIGINT) == self._handle_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()

    def update(self, title: str, cost: float, violation: float, is_iteration: bool) -> None:
        """Show an iterate. A solve's starting point is shown too, but is not an iteration."""
        self.iterations += is_iteration
        state = f"{title}, cost {cost:.8g}, violation {violation:.1e}"
        if self._bar is not None:
            self._bar.set_description_str(state, refresh=False)
            self._bar.update(self.iterations - self._bar.n)
        elif (seconds := time.monotonic() - self._opened) > self._due:
            self._due = min(2 * seconds, seconds + 60)
            log_status(f"optimising: iteration {self.iterations}, {state}")


def choose_starts(guesses: list[Motion], is_warm: bool, tries: int | None) -> list[Start]:
    """Cycle through the guesses, with heavy noise from the second round on.

    A warm start, which is from an earlier plan, gets no noise in the first round.
    """
    first_round = [(guess, 0.0 if is_warm else _SLIGHT_NOISE) for guess in guesses]
    starts = itertools.chain(first_round, itertools.cycle((x, _HEAVY_NOISE) for x in guesses))
    return list(itertools.islice(starts, tries or (1 if is_warm else _DEFAULT_TRIES)))


def solve_all(stages: Stages, starts: list[Start], budget: int, log: IterationLog) -> Solution:
    """Solve from each start, in at most `budget` iterations each, and return the best solution.

    An error or a Ctrl-C ends the search. The result then holds that error, with the best solution
    that had converged, or else with the last iterate.
    """
    best: Solution | None = None
    costs: list[float] = []
    for seed, (guess, noise) in enumerate(starts):
        nlp, title = NLP(stages, guess), f"try {seed + 1} of {len(starts)}"
        found = _solve_one(nlp, nlp.initial_point(noise, seed), budget, log, title)
        if found.is_solved and stages.limit_names and not (found.error or log.is_interrupted):
            # More points only raise a cost, and an optimum that was found before needs none.
            is_known = np.isclose(costs, found.cost, rtol=_COST_TOLERANCE, atol=0).any()
            if best and (is_known or not _is_better(found, best)):
                continue
            costs.append(found.cost)
            found = _enforce_limits(stages, found, budget, log, title)
        if found.error or log.is_interrupted:
            return best._replace(error=found.error) if best and best.is_solved else found
        if best is None or _is_better(found, best):
            best = found
    assert best is not None
    return best


def _is_better(new: Solution, old: Solution) -> bool:
    """Compare solved ones by their dips and then their cost, and others by their violation."""
    if not (old.is_solved and new.is_solved):
        return not old.is_solved and (new.is_solved or new.violation < old.violation)
    if bool(new.dips) != bool(old.dips):
        return not new.dips
    return new.cost < old.cost - _COST_TOLERANCE * abs(old.cost)


def _enforce_limits(
    stages: Stages, found: Solution, budget: int, log: IterationLog, title: str
) -> Solution:
    """Solve again with points around each dip, until none is left.

    If that fails, the first solution is returned with its dips. A later one may only have learnt to
    cross a forbidden gap faster.
    """
    nlp = NLP(stages, found.motion)
    refined = found = found._replace(dips=find_dips(nlp))
    for _ in range(_MAX_ROUNDS):
        if not refined.dips:
            break
        nlp = NLP(stages, refined.motion, with_points_around(nlp.interior, refined.dips))
        refined = _solve_one(nlp, nlp.initial_point(), budget, log, f"{title}, within steps")
        if not refined.is_solved:
            return found._replace(error=refined.error)
        refined = refined._replace(dips=find_dips(NLP(stages, refined.motion)))
    return found if refined.dips else refined


def _solve_one(nlp: NLP, z: np.ndarray, budget: int, log: IterationLog, title: str) -> Solution:
    """Solve from z, and transcribe the problem again about the iterate where that is needed.

    It is needed whenever an attitude strays from the centre of its chart, and once if the program
    was solved on the scale of a guess that had run wild.
    """
    last_iteration, calls, may_rescale = log.iterations + budget, 0, True

    def should_continue(z: np.ndarray) -> bool:
        nonlocal calls
        log.update(title, nlp.cost(z), nlp.violation(z), is_iteration=calls > 0)
        calls += 1
        return not (log.is_interrupted or (calls > _SETTLING_ITERATIONS and nlp.has_left_chart(z)))

    while True:
        found = ipopt.solve(nlp, z, max(last_iteration - log.iterations, 0), should_continue)
        may_restart = found.status == "User_Requested_Stop" or (found.is_solved and may_rescale)
        if found.error or log.is_interrupted or not may_restart:
            return found
        previous, nlp, calls = nlp, NLP(nlp.stages, found.motion, nlp.interior), 0
        if found.is_solved and not previous.is_coarser_than(nlp):
            return found
        z, may_rescale = nlp.initial_point(), may_rescale and not found.is_solved
