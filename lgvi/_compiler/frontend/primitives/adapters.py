"""Adapts rules on NumPy object arrays of nodes into rules on block arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from ....typing import Given
from ...arrays.blocks import Blocks, blockwise
from ...graph import Graph

Rule = Callable[..., Given]  # takes the graph, the equation and the operands
LowerJaxpr = Callable[[Graph, Jaxpr | ClosedJaxpr, Sequence[Blocks]], list[Blocks]]


def constants(g: Graph, values: Given) -> np.ndarray:
    """Return an object array of constant scalar nodes."""
    return Blocks.constant(g, values).scalars()


def elementwise_rules(rules: Mapping[str, Rule]) -> dict[str, Rule]:
    """Adapt elementwise rules, which treat an array node as they do a scalar one."""

    def adapted(rule: Rule, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Blocks:
        return blockwise(partial(rule, g, eqn), *args)

    return {name: partial(adapted, rule) for name, rule in rules.items()}


def scalarized(rule: Rule) -> Rule:
    """Adapt a rule that needs a scalar node for each entry."""

    def adapted(g: Graph, eqn: JaxprEqn, *args: Blocks) -> Blocks | list[Blocks]:
        result = rule(g, eqn, *(x.scalars() for x in args))
        is_several = eqn.primitive.multiple_results
        return list(map(Blocks.from_nodes, result)) if is_several else Blocks.from_nodes(result)

    return adapted
