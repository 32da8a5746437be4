"""All that a run needs in order to go on, as named arrays, which is how result files hold it."""

import math

import numpy as np

from .. import _trees
from .._errors import InputError
from .._mechanics import Model, State
from .._results import Checkpoint
from .._stepping.events.triggers import Stepping
from .._stepping.fixed_loop import Clock, LoopState
from .._stepping.state import Course
from .._trees import Tree
from ..typing import Scalar
from .schedule import TimeGrid
from .times import Pace

_OF_THE_COURSE = ("splits", "is_off_grid", "sudden")
_LISTS_OF_THE_COURSE = ("v", "reading", "memory", "jumped")


def timing_of(grid: TimeGrid, function: float, breakpoints: np.ndarray) -> Checkpoint:
    """The part that no step changes. `function` stands for what the step function computes."""
    clock, pace, outputs = grid.clock, grid.pace, grid.outputs
    numbers = {key: getattr(clock, key) for key in ("start", "step", "save_every", "first")}
    numbers |= {"origin": grid.origin, "duration": grid.duration, "saves_last": grid.saves_last}
    numbers |= {key: getattr(pace, key) for key in ("stepping", "tolerance", "longest")}
    numbers |= {"function": function, "save_interval": outputs.interval if outputs else 0.0}
    lists = {"save_at": outputs.listed if outputs else np.zeros(0), "breakpoints": breakpoints}
    checkpoint = {name: np.array(value, float) for name, value in numbers.items()}
    return checkpoint | {name: grid.way * times for name, times in lists.items()}


def checkpoint_of(carry: LoopState, taken: int) -> Checkpoint:
    """`taken` counts the steps past it too."""
    end, course = carry.solver.end, carry.course
    numbers: dict[str, Scalar | _trees.Flag] = {
        "steps": carry.steps,
        "t": end.state.t,
        "work": end.work,
    }
    numbers |= {"warm": carry.solver.warm, "now": carry.t, "taken": taken}
    numbers |= {key: getattr(course, key, 0.0) for key in _OF_THE_COURSE}
    vectors = {"q": end.state.q, "p": end.state.p, "slope": end.slope, "rates": end.rates}
    vectors |= {"trend": carry.solver.trend, "wear": end.wear, "kept": carry.kept}
    vectors |= {key: getattr(course, key, None) for key in _LISTS_OF_THE_COURSE}
    checkpoint = {name: np.array(value, float) for name, value in numbers.items()}
    return checkpoint | {name: _trees.flatten_concrete(value) for name, value in vectors.items()}


def entry(checkpoint: Checkpoint, name: str, example: Tree = 0.0) -> Tree:
    """An entry, in the shape of the example."""
    if not checkpoint:
        raise InputError(
            "The result has no checkpoint, which a copy made by xarray leaves out. Resume the "
            "original, or start a new run from this one's `final` state."
        )
    layout, values = _trees.Layout(example), np.ravel(checkpoint.get(name, []))
    if values.size != layout.size:
        raise InputError(
            f"The saved checkpoint does not fit this model: {name} has the wrong size."
        )
    return layout.unflatten(values)


def number(checkpoint: Checkpoint, name: str, default: float | None = None) -> float:
    """The default is for an entry that an earlier release did not write."""
    return float(entry(checkpoint, name)) if default is None or name in checkpoint else default


def saved_clock(checkpoint: Checkpoint) -> Clock:
    start, step, every = (number(checkpoint, key) for key in ("start", "step", "save_every"))
    return Clock(start, step, save_every=every, first=number(checkpoint, "first", 0.0))


def saved_pace(checkpoint: Checkpoint) -> Pace:
    return Pace(
        Stepping(int(number(checkpoint, "stepping", 0.0))),
        number(checkpoint, "step"),
        tolerance=number(checkpoint, "tolerance", 0.0),
        longest=number(checkpoint, "longest", math.inf),
    )


def saved_state(checkpoint: Checkpoint, model: Model) -> State:
    examples = {"t": 0.0, "q": model.group.identity(), "p": model.group.zero()}
    return State(**{name: entry(checkpoint, name, example) for name, example in examples.items()})


def restored(checkpoint: Checkpoint, cold: LoopState, keeps_pace: bool) -> LoopState:
    """The carry of the checkpoint, given one for a cold start from its state."""
    solver, end = cold.solver, cold.solver.end
    work, slope, rates = (entry(checkpoint, x, getattr(end, x)) for x in ("work", "slope", "rates"))
    wear = entry(checkpoint, "wear", end.wear) if "wear" in checkpoint else end.wear
    solver = solver._replace(
        end=end._replace(work=work, slope=slope, rates=rates, wear=wear),
        trend=entry(checkpoint, "trend", solver.trend),
        warm=entry(checkpoint, "warm", False),
    )
    course = cold.course and _course(checkpoint, cold.course, keeps_pace)
    steps = entry(checkpoint, "steps")
    return cold._replace(solver=solver, steps=steps, course=course, kept=checkpoint.get("kept"))


def _course(checkpoint: Checkpoint, cold: Course, keeps_pace: bool) -> Course:
    """What does not fit is made anew: a later release may have more limits."""
    names = (*_OF_THE_COURSE, *_LISTS_OF_THE_COURSE) if keeps_pace else ("v", "reading", "jumped")
    parts = {
        name: entry(checkpoint, name, getattr(cold, name))
        for name in names
        if np.size(checkpoint.get(name, [])) == _trees.Layout(getattr(cold, name)).size
    }
    return cold._replace(t=number(checkpoint, "now", float(cold.t)), **parts)
