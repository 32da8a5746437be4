"""Samples the columns of a Jacobian, by rehearsing the function with one unknown changed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from .calls import shape_of
from .rehearsal import Arrays, Rehearsal
from .tags import Tags

SAMPLES = 3
_CHANGE = 0.5 + 0.25j
_ROUND_OFF = 1e-11
_FLAT = ("floor", "ceil", "round", "sign")


class Least(NamedTuple):
    """Over the columns drawn so far, so that one unknown that meets all others does not count."""

    entries: int
    coupling: int  # the rows that all the columns have, if their unknowns act on each other


class Columns:
    def __init__(self, function: Callable[[Rehearsal, np.ndarray], np.ndarray], size: int) -> None:
        self._function, self._random = function, np.random.default_rng(2)
        self._x = Tags(seed=3).fresh((size,))
        self._y = self._changed(0, 0)
        self._shared = np.ones(size, bool)
        self._slopes: dict[int, np.ndarray] = {}
        self._entries = size

    def _changed(self, j: int, by: complex) -> np.ndarray:
        x = self._x.copy()
        x[j] += by
        return self._function(_Probe(Tags(seed=1)), x)

    def _is_change(self, difference: np.ndarray) -> np.ndarray:
        return abs(difference) > _ROUND_OFF * (1 + abs(self._y))

    def draw(self) -> Least:
        """One more column, which meets all those before it if any does."""
        choices = np.setdiff1d(np.flatnonzero(self._shared), list(self._slopes))
        j = int(self._random.choice(choices if choices.size else len(self._x)))
        slope = self._changed(j, _CHANGE) - self._y
        rows = self._is_change(slope)
        self._shared &= rows & rows[list(self._slopes)].all()
        self._slopes[j] = slope
        self._entries = min(self._entries, int(rows.sum()))
        return Least(self._entries, int(self._shared.sum()))

    def vary(self) -> bool:
        """Whether each unknown that was drawn enters its own equation other than linearly."""
        return all(
            self._is_change(self._changed(j, 2 * _CHANGE) - self._y - 2 * slope)[j]
            for j, slope in self._slopes.items()
        )


class _Probe(Rehearsal):
    """Its results change with an input only where they have a derivative in it."""

    def varying(self, equation: JaxprEqn, args: Arrays, varies: Sequence[bool]) -> Arrays:
        name = equation.primitive.name
        if name in _FLAT or any(x.aval.dtype.kind != "f" for x in equation.outvars):  # type: ignore[attr-defined]
            return [self.tags.fresh(shape_of(x)) for x in equation.outvars]
        if name == "select_n" and varies[0]:
            return [self.either(args[1:])]
        return super().varying(equation, args, varies)
