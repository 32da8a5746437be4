"""The result of optimal control."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._mechanics import Force
from .._results import Trajectory
from .._results.metadata import CONTROL_ENTRY
from ..typing import Given
from .motion import Motion


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """The controls that `optimal_control` found, and their run.

    Attributes:
        cost: The running cost's integral, plus the final cost.
        duration: The time from the start to the end.
        t: The times at which the intervals begin, and last the end.
        u: The control over each interval, along a leading axis.
        step: The length of the steps that it was planned with.
        force: Replays it, as one of the `forces` of any run. Before and after the plan, u is zero.
        run: That replay, by `simulate`.
        status: "solved". The `plan` of an error may be "failed" or "interrupted".
        iterations: The solver's iterations, summed over the tries.

    Example:
        A unit mass reaches unit speed with least effort under a constant force:

        >>> class Cart(lgvi.Model):
        ...     group = lgvi.Euclidean()
        ...
        ...     def lagrangian(self, t, q, v):
        ...         return v**2 / 2
        >>> cart = Cart()
        >>> plan = lgvi.optimal_control(
        ...     cart,
        ...     cart.state(0, 0),
        ...     force=lambda t, q, v, u: u,
        ...     guess=0,
        ...     duration=1,
        ...     intervals=2,
        ...     running_cost=lambda t, q, v, u: u**2,
        ...     target=lambda t, q, v: v - 1,
        ... )
        >>> plan.status, plan.t.tolist(), plan.u.round(6).tolist()
        ('solved', [0.0, 0.5, 1.0], [1.0, 1.0])
        >>> plan.save("plan.nc")
        >>> "u" in lgvi.load("plan.nc").observables
        True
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
    _motion: Motion

    def save(self, path: Given, *, overwrite: bool = False) -> None:
        """Write the plan's run as a result file, with the control as a further observable, `u`.

        Args:
            path: The file to write, conventionally with the suffix .nc.
            overwrite: Whether to replace a file that exists.

        Raises:
            InputError: If the file exists and `overwrite` is false, or if it cannot be created.
            OSError: If writing fails, as on a full disk.
        """
        with_control(self).save(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Plan: cost {self.cost:.8g} over {self.duration:.8g} s in {len(self.u)} intervals, "
            f"{self.status} after {self.iterations} iterations>"
        )


def with_control(plan: Plan) -> Trajectory:
    """Return the plan's run, with the u that holds from each state on as a further observable."""
    run, name = plan.run, "u"
    while name in run.observables:
        name += "_"
    u = plan.u[np.searchsorted(plan.t[1:-1], run.t + 1e-6 * plan.step)]
    record = run._record._replace(glossary=run._record.glossary | {name: CONTROL_ENTRY})
    return dataclasses.replace(run, observables=run.observables | {name: u}, _record=record)
