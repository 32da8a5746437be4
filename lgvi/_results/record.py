"""What a result holds."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import InputError

Checkpoint = dict[str, np.ndarray]  # all that the solver needs to go on exactly


class Sample(NamedTuple):
    """One saved state, or many along a leading axis."""

    steps: Any
    t: Any
    q: Any
    v: Any
    p: Any
    energy: Any
    work: Any
    momentum: dict[str, Any]
    observables: dict[str, Any]

    def rows(self, selection: Any) -> "Sample":
        return jax.tree.map(lambda values: values[selection], self)

    def like(self, earlier: "Sample") -> "Sample":
        """With just the named arrays of an earlier one: a model may since have gained some."""
        parts: dict[str, Any] = {}
        for part in ("momentum", "observables"):
            now, names = getattr(self, part), getattr(earlier, part)
            for name in names.keys() - now.keys():
                raise InputError(
                    f"The saved run has {name!r} among its {part}, and the model no longer does. "
                    "Put it back, or start a new run from the saved run's `final` state."
                )
            parts[part] = OrderedDict((name, now[name]) for name in names)
        return self._replace(**parts)


class Record(NamedTuple):
    """The circumstances of a run."""

    problem: dict[str, Any]  # the model, forces and rule by name and value, as plain data
    glossary: dict[str, Any]  # name → (unit, meaning)
    scenario: str
    status: str
    reason: str
    engine: str
    checkpoint: Checkpoint
    warnings: tuple[str, ...] = ()  # of its accuracy


def joined(blocks: list[Sample]) -> Sample:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
