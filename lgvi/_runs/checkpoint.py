"""The solver's memory as named arrays, which is how result files hold it."""

import numpy as np

from .. import _trees
from .._engines.loop import Clock, LoopState
from .._errors import InputError
from .._mechanics import Model, State
from .._results import Checkpoint
from .._trees import Tree
from ..typing import Scalar


def checkpoint_of(clock: Clock, duration: float, carry: LoopState) -> Checkpoint:
    end = carry.solver.end
    numbers: dict[str, Scalar] = {
        "start": clock.start,
        "step": clock.step,
        "save_every": clock.save_every,
    }
    numbers |= {"duration": duration, "steps": carry.steps, "t": end.state.t, "work": end.work}
    numbers |= {"warm": carry.solver.warm}
    vectors = {"q": end.state.q, "p": end.state.p, "slope": end.slope, "rates": end.rates}
    vectors |= {"trend": carry.solver.trend, "gaps": carry.gaps}
    vectors |= {"wear": end.wear, "kept": carry.kept}
    checkpoint = {name: np.array(value, float) for name, value in numbers.items()}
    return checkpoint | {name: _trees.flatten_now(value) for name, value in vectors.items()}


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


def saved_state(checkpoint: Checkpoint, model: Model) -> State:
    examples = {"t": 0.0, "q": model.group.identity(), "p": model.group.zero()}
    return State(**{name: entry(checkpoint, name, example) for name, example in examples.items()})


def restored(checkpoint: Checkpoint, cold: LoopState) -> LoopState:
    """The carry of the checkpoint, given one for a cold start from its state."""
    solver, end = cold.solver, cold.solver.end
    work, slope, rates = (entry(checkpoint, x, getattr(end, x)) for x in ("work", "slope", "rates"))
    wear = entry(checkpoint, "wear", end.wear) if "wear" in checkpoint else end.wear
    solver = solver._replace(
        end=end._replace(work=work, slope=slope, rates=rates, wear=wear),
        trend=entry(checkpoint, "trend", solver.trend),
        warm=entry(checkpoint, "warm", False),
    )
    gaps = checkpoint.get("gaps", cold.gaps)  # a later release may have more limits
    gaps = gaps if gaps.shape == cold.gaps.shape else cold.gaps
    steps = entry(checkpoint, "steps")
    return cold._replace(solver=solver, steps=steps, gaps=gaps, kept=checkpoint.get("kept"))
