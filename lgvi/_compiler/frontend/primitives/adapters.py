"""Makes rules for `Blocks` out of rules for NumPy arrays of nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from ....typing import Given
from ...arrays.blocks import Blocks, cellwise
from ...graph import Graph

Rule = Callable[..., Given]  # of the graph, the equation and the operands
Evaluate = Callable[[Graph, Jaxpr | ClosedJaxpr, Sequence[Blocks]], list[Blocks]]


def constants(g: Graph, values: Given) -> np.ndarray:
    return Blocks.constant(g, values).scalars()


def entrywise(rules: Mapping[str, Rule]) -> dict[str, Rule]:
    """These cannot tell a scalar node from an array node."""

    def adapted(rule: Rule, g: Graph, equation: JaxprEqn, *args: Blocks) -> Blocks:
        return cellwise(partial(rule, g, equation), *args)

    return {name: partial(adapted, rule) for name, rule in rules.items()}


def unrolled(rule: Rule) -> Rule:
    """This needs a node for each entry."""

    def adapted(g: Graph, equation: JaxprEqn, *args: Blocks) -> Blocks | list[Blocks]:
        result = rule(g, equation, *(x.scalars() for x in args))
        is_several = equation.primitive.multiple_results
        return list(map(Blocks.of, result)) if is_several else Blocks.of(result)

    return adapted
