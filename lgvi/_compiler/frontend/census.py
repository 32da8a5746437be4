"""Tells, without building it, whether the graph of a jaxpr would be too large.

Shapes alone overstate it, since zeros vanish and equal values are made once. So where they give
cause, the program is rehearsed on arrays of numbers. The count errs on the low side.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .. import graph
from .calls import is_unrolled, shape_of
from .primitives import structural
from .rehearsal import NESTED, Rehearsal, Values
from .sampling import SAMPLES, Columns
from .tags import Tally

_WORTH_A_COUNT = 1 / 8  # of the most nodes; fewer take only seconds to build
_PER_ENTRY = 25  # of a Jacobian that varies; chains and tethers take from 30 to 60


def require_room_for(jaxpr: ClosedJaxpr) -> None:
    if _is_large(jaxpr):
        census = _Census(Tally())
        with np.errstate(all="ignore"):
            census.rehearse(jaxpr, [census.tags.fresh(shape_of(x)) for x in jaxpr.jaxpr.invars])


def is_large_and_full(jaxpr: ClosedJaxpr) -> bool:
    """Whether a map of vectors is costly to build, and most of its Jacobian is not zero."""
    size = shape_of(jaxpr.jaxpr.invars[0])[0]
    if not _is_large(jaxpr) or shape_of(jaxpr.jaxpr.outvars[0]) != (size,):
        return False
    with np.errstate(all="ignore"):
        columns = Columns(lambda probe, x: probe.rehearse(jaxpr, [x])[0], size)
        return all(columns.draw().coupling > size / 2 for _ in range(SAMPLES))


def _is_large(closed: ClosedJaxpr) -> bool:
    inputs = sum(math.prod(shape_of(x)) for x in closed.jaxpr.invars)
    return inputs + _written(closed.jaxpr, {}) > _WORTH_A_COUNT * graph.MAX_NODES


def _written(jaxpr: Jaxpr, known: dict[Jaxpr, int]) -> int:
    """The scalar operations by the shapes alone."""

    def work(equation: JaxprEqn) -> int:
        name, params = equation.primitive.name, equation.params
        sizes = [math.prod(shape_of(x)) for x in (*equation.invars, *equation.outvars)]
        if name in NESTED:
            turns = params["length"] if name == "scan" and is_unrolled(equation) else 1
            return turns * sum(_written(inner, known) for inner in jaxprs_in_params(params))
        if name == "dot_general":
            (axes, _), _ = params["dimension_numbers"]
            return 2 * sizes[-1] * math.prod(shape_of(equation.invars[0])[axis] for axis in axes)
        return 0 if name in structural.RULES else max(sizes, default=0)

    if jaxpr not in known:
        constants = sum(math.prod(shape_of(x)) for x in jaxpr.constvars)
        known[jaxpr] = constants + sum(map(work, jaxpr.eqns))
    return known[jaxpr]


class _Census(Rehearsal):
    """It also foresees what it takes to solve each system of equations."""

    def before_system(self, equations: Sequence[JaxprEqn], values: Values) -> None:
        (x,), size = equations[0].outvars, shape_of(equations[0].outvars[0])[0]
        end = next(
            i
            for i, equation in enumerate(equations)
            if equation.primitive.name == "sparse_analyse" and equation.invars[1] is x
        )

        def residual(probe: Rehearsal, tags: np.ndarray) -> np.ndarray:
            return probe.run(equations[1:end], {**values, x: tags}, equations[end].invars[:1])[0]

        columns = Columns(residual, size)
        for _ in range(SAMPLES):  # each can only lower the figures
            least = columns.draw()
            jacobian = size * least.entries * _PER_ENTRY
            elimination = size * least.coupling**2 / 2  # as of a band, which is the cheapest
            if jacobian + elimination < _WORTH_A_COUNT * graph.MAX_NODES:
                return
        if columns.vary():
            self.tags.add(jacobian + elimination)
        else:  # systems with the same constant matrix share its factors
            graph.require_room(elimination)
