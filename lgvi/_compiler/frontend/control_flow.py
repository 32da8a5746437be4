"""Lowers calls, branches and loops: the primitives that hold jaxprs of their own."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

from jax.extend.core import JaxprEqn

from ..arrays.blocks import Blocks, blockwise
from ..arrays.loops import ArrayLoop
from ..arrays.reshaping import full, index_axis, reshape, stack
from ..float_lowering import clamp
from ..graph import Graph, Node, array
from .primitives.adapters import LowerJaxpr, Rule
from .primitives.elementwise import case_position, select_case
from .subjaxprs import CALLS, inner_jaxpr, scan_counts, shape_of, should_unroll, solve_operands

Arrays = Sequence[Blocks]


class ControlFlow:
    """The lowering rules for control flow, given the function that lowers an inner jaxpr."""

    def __init__(self, lower: LowerJaxpr) -> None:
        self._lower = lower

    def rules(self) -> dict[str, Rule]:
        return {
            **dict.fromkeys(CALLS, self._call),
            "custom_linear_solve": self._linear_solve,
            "platform_index": _cpu_branch,
            "cond": self._cond,
            "while": self._while,
            "scan": self._scan,
        }

    def _call(self, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
        return self._lower(g, inner_jaxpr(eqn), args)

    def _linear_solve(self, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
        operands = [args[i] for i in solve_operands(eqn)]
        return self._lower(g, eqn.params["jaxprs"].solve, operands)

    def _cond(self, g: Graph, eqn: JaxprEqn, which: Blocks, *args: Blocks) -> Arrays:
        """If-convert: compute every branch and select, so that the result can be differentiated.

        Loops and prints run only in the branch that is taken.
        """
        branches = eqn.params["branches"]
        position = case_position(g, eqn, which.blocks, len(branches))
        chosen = clamp(g, g.zero, position.item(), g.constant(len(branches) - 1.0))
        if chosen.value is not None:
            return self._lower(g, branches[int(chosen.value)], args)
        results = []
        for i, branch in enumerate(branches):
            with g.guarded_by(g.apply("eq", chosen, g.constant(float(i)))):
                results.append(self._lower(g, branch, args))
        select = partial(select_case, g, position)
        return [blockwise(select, *cases) for cases in zip(*results, strict=True)]

    def _while(self, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
        params = eqn.params
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def flags(carry: Arrays) -> Blocks:
            return self._lower(g, params["cond_jaxpr"], [*args[:first], *carry])[0]

        def condition(carry: Arrays) -> Node:
            return reduce(partial(g.apply, "or"), flags(carry).scalars().flat, g.zero)

        def body(carry: Arrays) -> Arrays:
            after = self._lower(g, params["body_jaxpr"], [*args[first:last], *carry])
            if not params["cond_jaxpr"].out_avals[0].shape:
                return after
            active = flags(carry)  # under vmap, each member stops by itself
            masks = (reshape(active, active.shape + (1,) * (x.ndim - active.ndim)) for x in carry)
            triples = zip(masks, carry, after, strict=True)
            return [blockwise(partial(select_case, g), *operands) for operands in triples]

        return _while_loop(g, condition, body, args[last:])

    def _scan(self, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Arrays:
        params = eqn.params
        jaxpr, length = params["jaxpr"], params["length"]
        first, carried = scan_counts(eqn)
        constants, carry, xs = args[:first], args[first : first + carried], args[first + carried :]
        order = range(length)[:: -1 if params["reverse"] else 1]
        xs = tuple(x.slice_axis(0, order) for x in xs)

        def body(i: Node, carry: Arrays) -> Arrays:
            slices = (_dynamic_index(g, x, i) for x in xs)
            return self._lower(g, jaxpr, [*constants, *carry, *slices])

        if not should_unroll(eqn, g.unrolls_scans):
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
