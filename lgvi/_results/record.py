"""What a result holds beside its samples."""

from typing import Any, NamedTuple

import numpy as np

Checkpoint = dict[str, np.ndarray]  # all that the solver needs to go on exactly
Glossary = dict[str, tuple[str, str]]  # name → (unit, meaning)
Plain = Any  # what JSON can hold
CONTROL = "", "the control of a plan, from this time to the next"  # in a glossary


class Record(NamedTuple):
    """The circumstances of a run."""

    problem: dict[str, Plain]  # the model, forces and rule by name and value
    glossary: Glossary
    scenario: str
    status: str
    reason: str
    engine: str
    checkpoint: Checkpoint
    warnings: tuple[str, ...] = ()  # of its accuracy
