"""The result of a run."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._mechanics import State


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory:
    """The saved states of a run, as NumPy arrays with time along the leading axis.

    On a `Product`, `q`, `v` and `p` are dicts of such arrays.

    Attributes:
        v: The velocity for which p = ∂L/∂v.
        energy: p·v − L.
        work: What the forces did, less ∫∂L/∂t dt. In the exact motion it is the energy's change.
        momentum: The momentum map of each of the model's symmetries.
        status: "finished", "stopped", "failed" or "interrupted".
        reason: Why the run did not finish, or "" if it did.
        steps: How many steps were taken, saved or not.
        engine: "native" or "jax".
    """

    t: np.ndarray
    q: Any
    v: Any
    p: Any
    energy: np.ndarray
    work: np.ndarray
    momentum: dict[str, np.ndarray]
    observables: dict[str, np.ndarray]
    status: str
    reason: str
    steps: int
    engine: str

    @property
    def final(self) -> State:
        """The last state, from which another run can start."""
        return State(float(self.t[-1]), *jax.tree.map(lambda x: x[-1].copy(), (self.q, self.p)))

    def __repr__(self) -> str:
        return (
            f"<Trajectory: {len(self.t)} states from t = {self.t[0]:g} to {self.t[-1]:g}, "
            f"{self.status}, on the {self.engine} engine>"
        )
