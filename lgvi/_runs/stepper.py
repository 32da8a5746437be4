"""A step that is checked and compiled once, for loops that call it often."""

import math
import threading
import warnings
from collections.abc import Iterable

import jax
import numpy as np

from .. import _trees, checks
from .._driver.times import require_known
from .._errors import InputError, SimulationError
from .._fields.switches import specialize_like
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._solver.system import (
    DiscreteSystem,
    as_forces,
    checked_state,
    checked_step,
    checked_system,
    has_changed,
)
from .._stepping.flow import Journey, Point
from ..typing import Given, Scalar
from .advance import second_chance
from .prepared import prepared_march

_WORK_AT_ONCE = 2**18  # steps times coordinates, after which Ctrl-C is heard
_DOUBLE = np.dtype(float)


class Stepper:
    """Takes steps from any state, in microseconds: for control loops, filters and co-simulation.

    It runs the code as it was when it was made, whatever global or method has changed since. Like
    `advance`, it does not watch the accuracy of the steps, nor the model's limits.
    """

    def __init__(
        self,
        model: Model,
        *,
        step: float,
        rule: DiscreteLagrangian | None = None,
        forces: Iterable[Force] = (),
    ) -> None:
        self._system = system = checked_system(model, rule, forces, saves=False)
        self._step, group = checked_step(step), model.group
        require_known((system, self._step))
        fields, structure = jax.tree.flatten((system.model, system.forces))
        self._outline = structure, _shapes(fields)
        example = State(0.0, group.identity(), group.zero())
        self._march = prepared_march(system, example)
        if self._march.notice:
            warnings.warn(self._march.notice, stacklevel=2)

        self._structure: Given = jax.tree.structure(example)
        leaves = jax.tree.leaves(example)
        ends = np.cumsum([np.size(leaf) for leaf in leaves]).tolist()
        self._places = [
            (slice(end - np.size(leaf), end), np.shape(leaf))
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        self._march.inputs[0] = self._step
        self._state, self._fields = np.split(self._march.inputs[2:], [ends[-1]])
        self._slots = [self._state[place].reshape(shape) for place, shape in self._places]
        self._own_fields = self._fields_now = self._fields[:] = _trees.flatten_concrete(system)
        self._at_once, self._lock = math.ceil(_WORK_AT_ONCE / (group.dim + 1)), threading.Lock()

    def __call__(
        self,
        state: State,
        steps: int = 1,
        *,
        model: Model | None = None,
        forces: Iterable[Force] | None = None,
    ) -> State:
        """The state after some steps, as NumPy arrays.

        `model` and `forces` give other values of the data fields, for this call alone.
        """
        if type(steps) is not int or steps < 0:
            steps = checks.count("steps", steps, least=0)
        system, fields = self._system, self._own_fields
        if model is not None or forces is not None:
            system, fields = self._with(model, forces)
        if (end := self._marched(state, steps, fields)) is not None:
            return end

        require_known(state)
        state = jax.tree.map(np.asarray, checked_state(system.model, state))
        if (end := self._marched(state, steps, fields)) is not None:
            return end
        if has_changed(system):
            raise SimulationError(
                f"A step after t = {state.t:.10g} failed. The code has changed since this Stepper "
                "was made, so the cause cannot be found: make a new one, or take a smaller step."
            )
        run = second_chance(Point(state, self._step, system), Journey(steps), "auto")
        return jax.tree.map(np.asarray, run.final)

    def _with(self, model: Given, forces: Given) -> tuple[DiscreteSystem, np.ndarray]:
        """The system with other values, and its fields."""
        own = self._system
        model = specialize_like(own.model if model is None else model, own.model)
        forces = own.forces if forces is None else as_forces(forces)
        if len(forces) == len(own.forces):
            forces = tuple(map(specialize_like, forces, own.forces))
            leaves, structure = jax.tree.flatten((model, forces))
            require_known(leaves)
            if (structure, _shapes(leaves)) == self._outline:
                return own._replace(model=model, forces=forces), _trees.flatten_concrete(leaves)
        raise InputError(
            "A Stepper takes new values of the data fields alone. The classes, the shapes, the "
            "other fields and the number of forces must be those that it was made with, and a "
            "switch that was zero must stay so. For others, make a new Stepper."
        )

    def _marched(self, state: State, steps: int, fields: np.ndarray) -> State | None:
        """None if the state is not as a Stepper gives it, or if a step fails."""
        try:
            leaves = self._structure.flatten_up_to(state)
        except (TypeError, ValueError):
            return None
        inputs, outputs, run, _ = self._march
        with self._lock:
            for slot, leaf in zip(self._slots, leaves, strict=True):
                if type(leaf) is np.ndarray or _is_plain(leaf):
                    if leaf.shape != slot.shape or leaf.dtype != _DOUBLE:
                        return None
                elif type(leaf) is not float or slot.ndim:
                    return None
                slot[...] = leaf
            if fields is not self._fields_now:
                self._fields_now = self._fields[:] = fields
            while True:
                inputs[1] = min(steps, self._at_once)
                run()
                if not outputs[0]:
                    return None
                if (steps := steps - self._at_once) <= 0:
                    break
                self._state[:] = outputs[1:]
            flat = outputs[1:].copy()
        return self._structure.unflatten(
            [flat[place].reshape(shape) for place, shape in self._places]
        )


def _shapes(leaves: list[Scalar]) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in leaves]


def _is_plain(leaf: object) -> bool:
    """A subclass of NumPy's arrays may have a unit or a mask."""
    return type(leaf) is np.float64 or (isinstance(leaf, jax.Array) and _trees.is_concrete(leaf))
