"""Many runs at once."""

import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from ... import _trees
from ..._dynamics.constraints.projection import KEPT
from ..._errors import AccuracyWarning, InputError
from ..._mechanics import Event, Force, Model, State
from ..._mechanics.event import Condition
from ..._results import Trajectory
from ..._rules import DiscreteLagrangian
from ..._solver.system import DiscreteSystem, checked_state, checked_system
from ...typing import Given
from ..execution import blocks
from ..phases.phase import require_no_phases
from ..progress import Progress
from ..sinks import Collector
from ..starting import RunOptions, started
from .batches import cores, in_batches


@dataclass(eq=False)
class _Member:
    system: DiscreteSystem
    state: State

    def kind(self) -> _trees.Layout:
        return _trees.Layout((self.system, self.state))

    def __reduce__(self) -> tuple[Callable[..., "_Member"], tuple[object, ...]]:
        """A system's key to compiled code means nothing in another process, which makes its own."""
        return _arrived, (self.system.model, self.system.rule, self.system.forces, self.state)


def _arrived(
    model: Model, rule: DiscreteLagrangian, forces: tuple[Force, ...], state: State
) -> _Member:
    return _Member(checked_system(model, rule, forces), state)


def simulate_many(
    models: Iterable[Model],
    states: Iterable[State],
    *,
    step: float | Condition | Literal["auto"] | None = None,
    duration: float,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    tolerance: float | None = None,
    events: Mapping[str, Event] | None = None,
    until: Condition | None = None,
    breakpoints: ArrayLike | None = None,
    save_every: int = 1,
    save_at: ArrayLike | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Trajectory]:
    """`simulate` each model from its state, to the bit as it would run alone.

    A member that fails raises nothing: look at each trajectory's `status` and `reason`. Members run
    in the processor's SIMD lanes, and in batches on all its cores, or else on the `executor`.

    Any exception that ends the call, `KeyboardInterrupt` too, has the attribute `trajectories`,
    with None for the members that had not ended.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(). Got {executor!r}."
        )
    members = _members(models, states, rule, forces)
    options = RunOptions(
        duration, step, tolerance, save_every, save_at, None, breakpoints, until, events
    )
    work = partial(_run_batch, options, engine, len(members))
    trajectories: list[Any] = [None] * len(members)
    notices, count, shown = {""}, 0, Progress(bool(progress), "members")
    try:
        for ended in in_batches(
            work, members, _Member.kind, executor or cores(), threading.Event()
        ):
            for number, (trajectory, _, _) in ended.items():
                trajectories[number] = trajectory
            shown.update(count := count + len(ended), len(members))
            for number, (_, warning, notice) in ended.items():
                if notice not in notices:
                    notices.add(notice)
                    warnings.warn(notice, stacklevel=2)
                if warning:
                    warnings.warn(f"Member {number}: {warning}", AccuracyWarning, stacklevel=2)
    except BaseException as error:
        error.trajectories = trajectories  # type: ignore[attr-defined]
        raise
    finally:
        shown.close()
    return trajectories


def _members(models: Given, states: Given, rule: Given, forces: Given) -> dict[int, _Member]:
    for name, given in (("models", models), ("states", states)):
        if not isinstance(given, Iterable) or isinstance(given, State):
            raise InputError(f"{name} must be a sequence. To repeat one, write [{name[:-1]}] * n.")
    models, states = list(models), list(states)
    if len(models) != len(states):
        raise InputError(f"There are {len(models)} models but {len(states)} states: give one each.")
    forces, members = tuple(forces) if isinstance(forces, Iterable) else forces, {}
    for number, (model, state) in enumerate(zip(models, states, strict=True)):
        require_no_phases(model)
        try:
            members[number] = checked_system(model, rule, forces), checked_state(model, state, KEPT)
        except InputError as error:
            raise InputError(f"Member {number}: {error}") from None
    if not _trees.is_concrete(members):
        raise InputError("simulate_many cannot run under jit, grad or vmap. Use lgvi.advance.")
    return {number: _Member(*member) for number, member in members.items()}


def _run_batch(
    options: RunOptions,
    engine: str,
    total: int,
    members: list[_Member],
    lanes: int,
    interrupted: threading.Event | None,
) -> list[tuple[Trajectory, str, str]]:
    runs = [
        started(m.system, m.state, options, engine=engine, lanes=lanes, is_member=True)
        for m in members
    ]
    collectors = [Collector(run, shares=total) for run in runs]
    for i, rows in blocks(runs, interrupted):
        collectors[i].add(rows)
    return [
        (kept.trajectory(), "\n".join(run.warnings), run.notice)
        for kept, run in zip(collectors, runs, strict=True)
    ]
