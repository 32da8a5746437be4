"""Lowers a jaxpr to the graph, by interpreting it on block arrays of nodes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..arrays.blocks import Blocks, map_blocks
from ..graph import Graph, Node
from ..limits import TooLargeError, UnsupportedError
from . import legality
from .constant_folding import can_fold, fold, to_operand
from .control_flow import ControlFlow
from .primitives import (
    elementwise,
    indexing,
    linalg,
    printing,
    prng,
    reductions,
    sparse,
    structural,
)
from .primitives.elementwise import unsupported
from .signed_zeros import SignedZeroAnalysis, is_sum

_KEEP_NANS = "lgvi_keep_nans"


def propagate_nans() -> AbstractContextManager[Any]:
    """Mark code in which 0·NaN must stay NaN, at the price of its sparsity."""
    return jax.named_scope(_KEEP_NANS)


def propagates_nans(eqn: JaxprEqn) -> bool:
    return _KEEP_NANS in str(eqn.source_info.name_stack)


def lower(
    graph: Graph,
    jaxpr: ClosedJaxpr,
    args: Sequence[Blocks],
    constants: Sequence[Blocks] = (),
) -> list[Blocks]:
    """Lower a whole program, and return its outputs. `constants` can replace the jaxpr's own."""
    signs = SignedZeroAnalysis()
    signs.analyse(jaxpr)
    graph.signed_vars = signs.variables
    return _lower_jaxpr(graph, jaxpr, args, constants)


def _lower_jaxpr(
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
        for eqn in jaxpr.eqns:
            is_control = eqn.primitive.name in _CONTROL
            is_signed = not is_control and not graph.signed_vars.isdisjoint(eqn.outvars)
            starts_from_zero = is_signed and is_sum(eqn)
            graph.keeps_signs = is_signed and not starts_from_zero
            graph.absorbs_zeros = before[0] and not (graph.keeps_signs or propagates_nans(eqn))
            results = _lower_equation(graph, eqn, [read(variable) for variable in eqn.invars])
            for variable, result in zip(eqn.outvars, results, strict=True):
                result = map_blocks(_plus_zero, result) if starts_from_zero else result
                is_single = getattr(variable.aval, "dtype", None) == np.float32
                values[variable] = map_blocks(graph.to_single, result) if is_single else result
    finally:
        graph.absorbs_zeros, graph.keeps_signs = before
    return [read(variable) for variable in jaxpr.outvars]


_CONTROL = ControlFlow(_lower_jaxpr).rules()
RULES = {
    **elementwise.RULES,
    **reductions.RULES,
    **structural.RULES,
    **indexing.rules(_lower_jaxpr),
    **prng.rules(_lower_jaxpr),
    **linalg.RULES,
    **printing.RULES,
    **sparse.RULES,
    **_CONTROL,
}


def _lower_equation(graph: Graph, eqn: JaxprEqn, args: list[Blocks]) -> Sequence[Blocks]:
    """Apply the primitive's rule, or fold the equation if it is unsupported but constant."""
    primitive = eqn.primitive
    try:
        if primitive.name not in RULES:
            raise unsupported(eqn)
        if primitive.name not in _CONTROL:
            legality.check(eqn)
        with np.errstate(all="ignore"):
            result = RULES[primitive.name](graph, eqn, *args)
    except TooLargeError:
        raise
    except UnsupportedError:
        known = [x for arg in args if (x := arg.to_numpy()) is not None]
        if not (args and len(known) == len(args) and can_fold(eqn)):
            raise
        operands = [to_operand(eqn, i, x) for i, x in enumerate(known)]
        return [Blocks.constant(graph, x) for x in fold(eqn, *operands)]
    return result if primitive.multiple_results else [result]


def _plus_zero(total: Node) -> Node:
    """Turn −0 into 0. A sum is −0 only if all its terms are, which a square never is."""
    term = total
    while term.op == "add":
        term = term.args[0]
    if term.op == "fabs" or (term.op == "mul" and term.args[0] is term.args[1]):
        return total
    return total.graph.apply("add", total.graph.zero, total)
