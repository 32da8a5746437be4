"""The result of optimal control."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._mechanics import Force
from .._results import Trajectory
from .._results.metadata import CONTROL_ENTRY
from ..typing import Given
from .course import Course


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """The controls that `optimal_control` found, and their run.

    Attributes:
        t: The times at which the intervals begin, and last the end.
        u: The control over each interval, along a leading axis.
        step: The length of the steps that it was planned with.
        force: Replays it, as one of the `forces` of any run. Before and after the plan, u is zero.
        run: That replay, by `simulate`.
        status: "solved". The `plan` of an error may be "failed" or "interrupted".
    """

    cost: float
    duration: float
    t: np.ndarray
    u: np.ndarray
    step: float
    force: Force
    run: Trajectory
    status: str
    iterations: int
    _course: Course

    def save(self, path: Given, *, overwrite: bool = False) -> None:
        """Write its run as a result file, with the control as a further observable."""
        with_control(self).save(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Plan: cost {self.cost:.8g} over {self.duration:.8g} s in {len(self.u)} intervals, "
            f"{self.status} after {self.iterations} iterations>"
        )


def with_control(plan: Plan) -> Trajectory:
    """Its run, with the u that holds from each state on as an observable."""
    run, name = plan.run, "u"
    while name in run.observables:
        name += "_"
    u = plan.u[np.searchsorted(plan.t[1:-1], run.t + 1e-6 * plan.step)]
    record = run._record._replace(glossary=run._record.glossary | {name: CONTROL_ENTRY})
    return dataclasses.replace(run, observables=run.observables | {name: u}, _record=record)
