"""What a result holds."""

from typing import Any, NamedTuple

import jax
import numpy as np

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


class Record(NamedTuple):
    """The circumstances of a run."""

    problem: dict[str, Any]  # the model, forces and rule by name and value, as plain data
    glossary: dict[str, Any]  # name → (unit, meaning)
    scenario: str
    status: str
    reason: str
    engine: str
    checkpoint: Checkpoint


def joined(blocks: list[Sample]) -> Sample:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
