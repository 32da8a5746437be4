"""Calls, branches and loops: the primitives that hold jaxprs of their own."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

from jax.extend.core import JaxprEqn

from ..arrays.blocks import Blocks, cellwise
from ..arrays.loops import ArrayLoop
from ..arrays.reshaping import layer, reshaped, stacked, uniform
from ..floats import clamp
from ..graph import Graph, array
from ..nodes import Node
from .calls import CALLS, inner_jaxpr, is_unrolled, scan_counts, shape_of, solve_operands
from .primitives.adapters import Evaluate, Rule
from .primitives.elementwise import choose, position_among

Arrays = Sequence[Blocks]


class ControlFlow:
    """The rules, given a way to evaluate the jaxprs inside."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    def rules(self) -> dict[str, Rule]:
        return {
            **dict.fromkeys(CALLS, self._call),
            "custom_linear_solve": self._linear_solve,
            "platform_index": _cpu_branch,
            "cond": self._cond,
            "while": self._while,
            "scan": self._scan,
        }

    def _call(self, g: Graph, equation: JaxprEqn, *args: Blocks) -> Arrays:
        return self._evaluate(g, inner_jaxpr(equation), args)

    def _linear_solve(self, g: Graph, equation: JaxprEqn, *args: Blocks) -> Arrays:
        operands = [args[i] for i in solve_operands(equation)]
        return self._evaluate(g, equation.params["jaxprs"].solve, operands)

    def _cond(self, g: Graph, equation: JaxprEqn, which: Blocks, *args: Blocks) -> Arrays:
        """Run every branch and select, so that the result can be differentiated.

        Only in the branch that is taken do loops turn and prints print.
        """
        branches = equation.params["branches"]
        position = position_among(g, equation, which.cells, len(branches))
        chosen = clamp(g, g.zero, position.item(), g.constant(len(branches) - 1.0))
        if chosen.value is not None:
            return self._evaluate(g, branches[int(chosen.value)], args)
        outcomes = []
        for i, branch in enumerate(branches):
            with g.only_if(g.apply("eq", chosen, g.constant(float(i)))):
                outcomes.append(self._evaluate(g, branch, args))
        return [
            cellwise(partial(choose, g, position), *cases) for cases in zip(*outcomes, strict=True)
        ]

    def _while(self, g: Graph, equation: JaxprEqn, *args: Blocks) -> Arrays:
        params = equation.params
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def flags(carry: Arrays) -> Blocks:
            return self._evaluate(g, params["cond_jaxpr"], [*args[:first], *carry])[0]

        def goes_on(carry: Arrays) -> Node:
            return reduce(partial(g.apply, "or"), flags(carry).scalars().flat, g.zero)

        def body(carry: Arrays) -> Arrays:
            after = self._evaluate(g, params["body_jaxpr"], [*args[first:last], *carry])
            if not params["cond_jaxpr"].out_avals[0].shape:
                return after
            going = flags(carry)  # under vmap, each member stops by itself
            masks = (reshaped(going, going.shape + (1,) * (x.ndim - going.ndim)) for x in carry)
            triples = zip(masks, carry, after, strict=True)
            return [cellwise(partial(choose, g), *operands) for operands in triples]

        return _while_loop(g, goes_on, body, args[last:])

    def _scan(self, g: Graph, equation: JaxprEqn, *args: Blocks) -> Arrays:
        params = equation.params
        jaxpr, length = params["jaxpr"], params["length"]
        first, carried = scan_counts(equation)
        constants, carry, xs = args[:first], args[first : first + carried], args[first + carried :]
        turns = range(length)[:: -1 if params["reverse"] else 1]
        xs = tuple(x.sliced_along(0, turns) for x in xs)

        def body(i: Node, carry: Arrays) -> Arrays:
            return self._evaluate(g, jaxpr, [*constants, *carry, *(_layer(g, x, i) for x in xs)])

        if not is_unrolled(equation, g.unrolls_scans):
            return _while_loop(
                g,
                lambda c: g.apply("lt", c[0].item(), g.constant(float(length))),
                lambda c: [Blocks.of(c[0].item() + g.one), *body(c[0].item(), c[1:])],
                [Blocks.of(g.zero), *carry],
            )[1:]
        if not length:
            return [*carry, *(uniform(g.zero, shape_of(y)) for y in equation.outvars[carried:])]
        layers = []
        for i in g.paced(range(length)):
            outputs = body(g.constant(float(i)), carry)
            carry = tuple(outputs[:carried])
            layers.append(outputs[carried:])
        return [*carry, *(stacked(y[:: turns.step], 0) for y in zip(*layers, strict=True))]


def _cpu_branch(g: Graph, equation: JaxprEqn) -> Blocks:
    platforms = equation.params["platforms"]
    serves = [names is None or "cpu" in names for names in platforms]  # None is the default
    return Blocks.of(g.word(serves.index(True)))


def _layer(g: Graph, x: Blocks, i: Node) -> Blocks:
    if i.value is not None:
        return layer(x, 0, int(i.value))
    columns = x.scalars().reshape(x.shape[0], -1).T
    return Blocks.of(array([g.take(i, column) for column in columns], x.shape[1:]))


def _while_loop(
    g: Graph, goes_on: Callable[[Arrays], Node], body: Callable[[Arrays], Arrays], start: Arrays
) -> Arrays:
    if (turns := goes_on(start)).value == 0:
        return list(start)
    # The guard also keeps it inside the loop around it, which may never turn.
    arrays = ArrayLoop(g, g.apply("and", g.guard, turns), start)
    with g.inside(arrays.loop):
        after = body(arrays.variables)
        again = goes_on(after)
    if turns.value and again.value == 0:  # as Newton's method does on linear equations
        return body(start)
    return arrays.close(again, after, turns)
