"""Evaluates a jaxpr on grids of nodes, which records it in a graph."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..arrays.blocks import Blocks, mapped
from ..graph import Graph
from ..limits import TooLargeError, UnsupportedError
from ..nodes import Node
from . import parameters
from .control import ControlFlow
from .folding import can_fold, fold, operand
from .primitives import (
    elementwise,
    indexing,
    keys,
    linalg,
    printing,
    reductions,
    sparse,
    structural,
)
from .primitives.elementwise import lacking
from .signs import Signs, is_sum

_KEEP_NANS = "lgvi_keep_nans"


def keep_nans() -> AbstractContextManager[Any]:
    """Mark code in which 0·NaN must stay NaN, at the price of its sparsity."""
    return jax.named_scope(_KEEP_NANS)


def keeps_nans(equation: JaxprEqn) -> bool:
    return _KEEP_NANS in str(equation.source_info.name_stack)


def record(
    graph: Graph,
    jaxpr: ClosedJaxpr,
    args: Sequence[Blocks],
    constants: Sequence[Blocks] = (),
) -> list[Blocks]:
    """Give the outputs of a whole program. `constants` can stand in for its own."""
    signs = Signs()
    signs.follow(jaxpr)
    graph.signed = signs.variables
    return _evaluate(graph, jaxpr, args, constants)


def _evaluate(
    graph: Graph,
    closed: Jaxpr | ClosedJaxpr,
    args: Sequence[Blocks],
    constants: Sequence[Blocks] = (),
) -> list[Blocks]:
    constants = constants or [Blocks.constant(graph, x) for x in getattr(closed, "consts", ())]
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(variable: Var | Literal) -> Blocks:
        if isinstance(variable, Literal):
            return Blocks.constant(graph, np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
        return values[variable]

    before = graph.absorbs_zeros, graph.keeps_signs
    try:
        for equation in jaxpr.eqns:
            is_control = equation.primitive.name in _CONTROL
            is_signed = not is_control and not graph.signed.isdisjoint(equation.outvars)
            starts_from_zero = is_signed and is_sum(equation)
            graph.keeps_signs = is_signed and not starts_from_zero
            graph.absorbs_zeros = before[0] and not (graph.keeps_signs or keeps_nans(equation))
            results = _apply(graph, equation, [read(variable) for variable in equation.invars])
            for variable, result in zip(equation.outvars, results, strict=True):
                result = mapped(_plus_zero, result) if starts_from_zero else result
                is_single = getattr(variable.aval, "dtype", None) == np.float32
                values[variable] = mapped(graph.single, result) if is_single else result
    finally:
        graph.absorbs_zeros, graph.keeps_signs = before
    return [read(variable) for variable in jaxpr.outvars]


_CONTROL = ControlFlow(_evaluate).rules()
RULES = {
    **elementwise.RULES,
    **reductions.RULES,
    **structural.RULES,
    **indexing.rules(_evaluate),
    **keys.rules(_evaluate),
    **linalg.RULES,
    **printing.RULES,
    **sparse.RULES,
    **_CONTROL,
}


def _apply(graph: Graph, equation: JaxprEqn, args: list[Blocks]) -> Sequence[Blocks]:
    primitive = equation.primitive
    try:
        if primitive.name not in RULES:
            raise lacking(equation)
        if primitive.name not in _CONTROL:
            parameters.check(equation)
        with np.errstate(all="ignore"):
            result = RULES[primitive.name](graph, equation, *args)
    except TooLargeError:
        raise
    except UnsupportedError:
        known = [x for arg in args if (x := arg.numbers()) is not None]
        if not (args and len(known) == len(args) and can_fold(equation)):
            raise
        operands = [operand(equation, i, x) for i, x in enumerate(known)]
        return [Blocks.constant(graph, x) for x in fold(equation, *operands)]
    return result if primitive.multiple_results else [result]


def _plus_zero(total: Node) -> Node:
    """Turn −0 into 0. A sum is −0 only if all its terms are, which a square is not."""
    term = total
    while term.op == "add":
        term = term.args[0]
    if term.op == "fabs" or (term.op == "mul" and term.args[0] is term.args[1]):
        return total
    return total.graph.apply("add", total.graph.zero, total)
