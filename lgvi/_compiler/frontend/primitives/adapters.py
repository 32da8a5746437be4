"""Adapts rules on NumPy object arrays of nodes into rules on block arrays."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from ....typing import Given
from ...arrays.blocks import Arrays, Blocks
from ...graph import Graph

Rule = Callable[..., Given]  # takes the graph, the equation and the operands
LowerJaxpr = Callable[[Graph, Jaxpr | ClosedJaxpr, Arrays], Arrays]


def constants(g: Graph, values: Given) -> np.ndarray:
    """Return an object array of constant scalar nodes."""
    return Blocks.constant(g, values).scalars()


def scalarized(rule: Rule) -> Rule:
    """Adapt a rule that needs a scalar node for each entry."""

    def adapted(g: Graph, eqn: JaxprEqn, *args: Blocks) -> Blocks | list[Blocks]:
        result = rule(g, eqn, *(x.scalars() for x in args))
        is_several = eqn.primitive.multiple_results
        return list(map(Blocks.from_nodes, result)) if is_several else Blocks.from_nodes(result)

    return adapted
