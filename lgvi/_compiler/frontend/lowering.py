"""Lowers a jaxpr to the graph, by interpreting it on block arrays of nodes.

The rules for calls, branches and loops are here, as they recurse into the interpreter. Those for
the other primitives are in `primitives`.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from ..arrays.blocks import Arrays, Blocks, blockwise, map_blocks
from ..arrays.loops import ArrayLoop
from ..arrays.reshaping import full, index_axis, reshape, stack
from ..float_lowering import clamp
from ..graph import Graph, Node, array
from ..limits import TooLargeError, UnsupportedError
from . import legality, subjaxprs
from .primitives import debug, elementwise, indexing, linalg, prng, reductions, sparse, structural
from .primitives.adapters import Rule
from .primitives.elementwise import case_position, select_case, unsupported
from .signed_zeros import SignedZeroAnalysis, is_sum
from .subjaxprs import CALLS, AnyJaxpr, inner_jaxpr, shape_of

_KEEP_NANS = "lgvi_keep_nans"


def propagate_nans() -> AbstractContextManager[Any]:
    """Mark code in which 0·NaN must stay NaN, at the price of its sparsity."""
    return jax.named_scope(_KEEP_NANS)


def propagates_nans(eqn: JaxprEqn) -> bool:
    return _KEEP_NANS in str(eqn.source_info.name_stack)


def lower(g: Graph, jaxpr: ClosedJaxpr, args: Arrays, constants: Arrays = ()) -> Arrays:
    """Lower a whole program, and return its outputs. `constants` can replace the jaxpr's own."""
    signs = SignedZeroAnalysis()
    signs.analyse(jaxpr)
    g.signed_vars = signs.variables
    return _lower_jaxpr(g, jaxpr, args, constants)


def _lower_jaxpr(g: Graph, closed: AnyJaxpr, args: Arrays, constants: Arrays = ()) -> Arrays:
    constants = constants or [Blocks.constant(g, x) for x in getattr(closed, "consts", ())]
    jaxpr = subjaxprs.open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(variable: Var | Literal) -> Blocks:
        if isinstance(variable, Literal):
            return Blocks.constant(g, np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
        return values[variable]

    before = g.absorbs_zeros, g.keeps_signs
    try:
        for eqn in jaxpr.eqns:
            is_control = eqn.primitive.name in _CONTROL
            is_signed = not is_control and not g.signed_vars.isdisjoint(eqn.outvars)
            starts_from_zero = is_signed and is_sum(eqn)
            g.keeps_signs = is_signed and not starts_from_zero
            g.absorbs_zeros = before[0] and not (g.keeps_signs or propagates_nans(eqn))
            results = _lower_equation(g, eqn, [read(variable) for variable in eqn.invars])
            for variable, result in zip(eqn.outvars, results, strict=True):
                result = map_blocks(_plus_zero, result) if starts_from_zero else result
                is_single = getattr(variable.aval, "dtype", None) == np.float32
                values[variable] = map_blocks(g.to_single, result) if is_single else result
    finally:
        g.absorbs_zeros, g.keeps_signs = before
    return [read(variable) for variable in jaxpr.outvars]


def _lower_equation(g: Graph, eqn: JaxprEqn, args: list[Blocks]) -> Arrays:
    """Apply the primitive's rule, or fold the equation if it is unsupported but constant."""
    primitive = eqn.primitive
    try:
        if primitive.name not in RULES:
            raise unsupported(eqn)
        if primitive.name not in _CONTROL:
            legality.check(eqn)
        with np.errstate(all="ignore"):
            result = RULES[primitive.name](g, eqn, *args)
    except TooLargeError:
        raise
    except UnsupportedError:
        known = [x for arg in args if (x := arg.to_numpy()) is not None]
        if not (args and len(known) == len(args) and legality.can_fold(eqn)):
            raise
        return [Blocks.constant(g, x) for x in legality.fold(eqn, known)]
    return result if primitive.multiple_results else [result]


def _plus_zero(total: Node) -> Node:
    """Turn −0 into 0. A sum is −0 only if all its terms are, which a square never is."""
    term = total
    while term.op == "add":
        term = term.args[0]
    if term.op == "fabs" or (term.op == "mul" and term.args[0] is term.args[1]):
        return total
    return total.graph.apply("add", total.graph.zero, total)


def _linear_solve(g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
    operands = [args[i] for i in subjaxprs.solve_operands(eqn)]
    return _lower_jaxpr(g, eqn.params["jaxprs"].solve, operands)


def _cond(g: Graph, eqn: JaxprEqn, which: Blocks, *args: Blocks) -> Arrays:
    """If-convert: compute every branch and select, so that the result can be differentiated.

    Loops and prints run only in the branch that is taken.
    """
    branches = eqn.params["branches"]
    position = case_position(g, eqn, which.blocks, len(branches))
    chosen = clamp(g, g.zero, position.item(), g.constant(len(branches) - 1.0))
    if chosen.value is not None:
        return _lower_jaxpr(g, branches[int(chosen.value)], args)
    results = []
    for i, branch in enumerate(branches):
        with g.guarded_by(g.apply("eq", chosen, g.constant(float(i)))):
            results.append(_lower_jaxpr(g, branch, args))
    select = partial(select_case, g, position)
    return [blockwise(select, *cases) for cases in zip(*results, strict=True)]


def _while(g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
    params = eqn.params
    first = params["cond_nconsts"]
    last = first + params["body_nconsts"]

    def flags(carry: Arrays) -> Blocks:
        return _lower_jaxpr(g, params["cond_jaxpr"], [*args[:first], *carry])[0]

    def condition(carry: Arrays) -> Node:
        return reduce(partial(g.apply, "or"), flags(carry).scalars().flat, g.zero)

    def body(carry: Arrays) -> Arrays:
        after = _lower_jaxpr(g, params["body_jaxpr"], [*args[first:last], *carry])
        if not params["cond_jaxpr"].out_avals[0].shape:
            return after
        active = flags(carry)  # under vmap, each member stops by itself
        masks = (reshape(active, active.shape + (1,) * (x.ndim - active.ndim)) for x in carry)
        triples = zip(masks, carry, after, strict=True)
        return [blockwise(partial(select_case, g), *operands) for operands in triples]

    return _while_loop(g, condition, body, args[last:])


def _scan(g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
    params = eqn.params
    jaxpr, length = params["jaxpr"], params["length"]
    first, carried = subjaxprs.scan_counts(eqn)
    constants, carry, xs = args[:first], args[first : first + carried], args[first + carried :]
    order = range(length)[:: -1 if params["reverse"] else 1]
    xs = tuple(x.slice_axis(0, order) for x in xs)

    def body(i: Node, carry: Arrays) -> Arrays:
        slices = (_dynamic_index(g, x, i) for x in xs)
        return _lower_jaxpr(g, jaxpr, [*constants, *carry, *slices])

    if not subjaxprs.should_unroll(eqn, g.unrolls_scans):
        return _while_loop(
            g,
            lambda c: g.apply("lt", c[0].item(), g.constant(float(length))),
            lambda c: [Blocks.from_nodes(c[0].item() + g.one), *body(c[0].item(), c[1:])],
            [Blocks.from_nodes(g.zero), *carry],
        )[1:]
    if not length:
        return [*carry, *(full(g.zero, shape_of(y)) for y in eqn.outvars[carried:])]
    ys = []
    for i in g.budgeted(range(length)):
        outputs = body(g.constant(float(i)), carry)
        carry = tuple(outputs[:carried])
        ys.append(outputs[carried:])
    return [*carry, *(stack(y[:: order.step], 0) for y in zip(*ys, strict=True))]


def _cpu_branch(g: Graph, eqn: JaxprEqn) -> Blocks:
    platforms = eqn.params["platforms"]
    serves = [names is None or "cpu" in names for names in platforms]  # None is the default
    return Blocks.from_nodes(g.word(serves.index(True)))


def _dynamic_index(g: Graph, x: Blocks, i: Node) -> Blocks:
    """Return x[i], for a position that may be known only at run time."""
    if i.value is not None:
        return index_axis(x, 0, int(i.value))
    columns = x.scalars().reshape(x.shape[0], -1).T
    return Blocks.from_nodes(array([g.take(i, column) for column in columns], x.shape[1:]))


def _while_loop(
    g: Graph, condition: Callable[[Arrays], Node], body: Callable[[Arrays], Arrays], start: Arrays
) -> Arrays:
    if (entered := condition(start)).value == 0:
        return list(start)
    # The guard also stops it being hoisted out of an enclosing loop, which may never be entered.
    arrays = ArrayLoop(g, g.apply("and", g.guard, entered), start)
    with g.loop_body(arrays.loop):
        after = body(arrays.variables)
        again = condition(after)
    # Exactly one iteration, as in Newton's method on linear equations.
    if entered.value and again.value == 0:
        return body(start)
    return arrays.close(again, after, entered)


_CONTROL: dict[str, Rule] = {
    **dict.fromkeys(CALLS, lambda g, eqn, *args: _lower_jaxpr(g, inner_jaxpr(eqn), args)),
    "custom_linear_solve": _linear_solve,
    "platform_index": _cpu_branch,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **reductions.RULES,
    **structural.RULES,
    **indexing.rules(_lower_jaxpr),
    **prng.rules(_lower_jaxpr),
    **linalg.RULES,
    **debug.RULES,
    **sparse.RULES,
    **_CONTROL,
}
