"""Holds each measure to its limit. `ModelProperties` and `lgvi check` both report these."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from .._mechanics import Force, Model, State
from .._solver.system import checked_step
from . import _measures
from ._balances import imbalances
from ._flow import Rule, resolved, sampled, unforced

TOLERANCE = 1e-12
_ORDER_SLACK = 0.5
_REFINEMENT = 16


class Verdict(NamedTuple):
    name: str
    value: float
    limit: float
    meaning: str  # of a failure
    at_least: bool = False

    @property
    def passed(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    @property
    def bound(self) -> str:
        return f"at {'least' if self.at_least else 'most'} {self.limit:.2g}"

    def failure(self, state: State) -> str:
        t, q, p = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), state)
        return (
            f"{self.name} is {self.value:.3g}, and should be {self.bound}: {self.meaning}.\n"
            f"At State(t={t}, q={q}, p={p})"
        )


class Examiner:
    """Each method judges one property at one state. It gives nothing where none is claimed."""

    def __init__(
        self,
        model: Model,
        step: float,
        rule: Rule,
        forces: Iterable[Force] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self.model, self.step, self.rule = model, checked_step(step), resolved(model, rule)
        self._forces, self._tolerance = tuple(forces), tolerance

    def symmetries(self, state: State) -> list[Verdict]:
        model = unforced(self.model)
        defects = _measures.symmetry_defect_at(model, sampled(model, state, self.rule))
        meaning = "the Lagrangian changes along it, so it is no symmetry"
        return [
            Verdict(f"defect of the symmetry {name!r}", defect, self._tolerance, meaning)
            for name, defect in defects.items()
        ]

    def symplecticity(self, state: State) -> list[Verdict]:
        defect = _measures.symplectic_defect(self.model, state, step=self.step, rule=self.rule)
        return [Verdict("symplectic defect", defect, self._tolerance, "the step is not symplectic")]

    def momentum(self, state: State) -> list[Verdict]:
        changes = _measures.momentum_change(self.model, state, step=self.step, rule=self.rule)
        meaning = "either it is no symmetry, or the rule does not share it"
        return [
            Verdict(f"change of the momentum {name!r}", change, self._tolerance, meaning)
            for name, change in changes.items()
        ]

    def reversibility(self, state: State) -> list[Verdict]:
        if not getattr(self.rule, "symmetric", False):
            return []
        error = _measures.reversibility_error(self.model, state, step=self.step, rule=self.rule)
        meaning = "the rule is declared symmetric, but stepping back does not undo it"
        return [Verdict("reversibility error", error, self._tolerance, meaning)]

    def order(self, state: State) -> list[Verdict]:
        declared = getattr(self.rule, "order", 1)
        order = _measures.observed_order(self.model, state, step=self.step, rule=self.rule)
        meaning = f"the rule declares order {declared}, or else the model is not smooth"
        return [Verdict("observed order", order, declared - _ORDER_SLACK, meaning, at_least=True)]

    def balances(self, state: State) -> list[Verdict]:
        """An imbalance must be small, or else fall with the step."""

        def by_name(refinement: int) -> dict[str, float]:
            run = self.step / refinement, 10 * refinement, self.rule, self._forces
            momenta, energy = imbalances(self.model, state, *run)
            return {"energy": energy} | {f"momentum {name!r}": x for name, x in momenta.items()}

        coarse, fine = by_name(1), by_name(_REFINEMENT)
        meaning = "its change is not what the forces supply, however small the step"
        return [
            Verdict(
                f"imbalance of the {name}",
                fine[name],
                max(1e-3, coarse[name] / math.sqrt(_REFINEMENT)),
                meaning,
            )
            for name in fine
        ]
