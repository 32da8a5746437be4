"""Calls, branches and loops: the primitives that hold jaxprs of their own."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ..floats import clamp
from ..graph import Evaluate, Graph, Node, array
from .calls import CALLS, inner_jaxpr, is_unrolled, scan_counts, shape_of, solve_operands
from .primitives.elementwise import Rule, choose, position_among

Arrays = Sequence[np.ndarray]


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

    def _call(self, g: Graph, equation: JaxprEqn, *args: np.ndarray) -> Arrays:
        return self._evaluate(g, inner_jaxpr(equation), args)

    def _linear_solve(self, g: Graph, equation: JaxprEqn, *args: np.ndarray) -> Arrays:
        operands = [args[i] for i in solve_operands(equation)]
        return self._evaluate(g, equation.params["jaxprs"].solve, operands)

    def _cond(self, g: Graph, equation: JaxprEqn, which: np.ndarray, *args: np.ndarray) -> Arrays:
        """Run every branch and select, so that the result can be differentiated.

        Only in the branch that is taken do loops turn and prints print.
        """
        branches = equation.params["branches"]
        position = position_among(g, equation, which, len(branches))
        chosen = clamp(g, g.zero, position.item(), g.constant(len(branches) - 1.0))
        if chosen.value is not None:
            return self._evaluate(g, branches[int(chosen.value)], args)
        outcomes = []
        for i, branch in enumerate(branches):
            with g.only_if(g.apply("eq", chosen, g.constant(float(i)))):
                outcomes.append(self._evaluate(g, branch, args))
        return [choose(g, position, *cases) for cases in zip(*outcomes, strict=True)]

    def _while(self, g: Graph, equation: JaxprEqn, *args: np.ndarray) -> Arrays:
        params = equation.params
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def flags(carry: Arrays) -> np.ndarray:
            return self._evaluate(g, params["cond_jaxpr"], [*args[:first], *carry])[0]

        def goes_on(carry: Arrays) -> Node:
            return reduce(partial(g.apply, "or"), flags(carry).flat, g.zero)

        def body(carry: Arrays) -> Arrays:
            after = self._evaluate(g, params["body_jaxpr"], [*args[first:last], *carry])
            if not params["cond_jaxpr"].out_avals[0].shape:
                return after
            going = flags(carry)  # under vmap, each member stops by itself
            return [
                choose(g, going.reshape(going.shape + (1,) * (old.ndim - going.ndim)), old, new)
                for old, new in zip(carry, after, strict=True)
            ]

        return _while_loop(g, goes_on, body, args[last:])

    def _scan(self, g: Graph, equation: JaxprEqn, *args: np.ndarray) -> Arrays:
        params = equation.params
        jaxpr, length = params["jaxpr"], params["length"]
        first, carried = scan_counts(equation)
        constants, carry, xs = args[:first], args[first : first + carried], args[first + carried :]
        order = -1 if params["reverse"] else 1

        def body(i: Node, carry: Arrays) -> Arrays:
            layers = [_layer(g, x[::order], i) for x in xs]
            return self._evaluate(g, jaxpr, [*constants, *carry, *layers])

        if not is_unrolled(equation):
            return _while_loop(
                g,
                lambda c: g.apply("lt", c[0].item(), g.constant(float(length))),
                lambda c: [array([c[0].item() + g.one], ()), *body(c[0].item(), c[1:])],
                [array([g.zero], ()), *carry],
            )[1:]
        ys = [np.empty(shape_of(y), dtype=np.object_) for y in equation.outvars[carried:]]
        for i in g.paced(range(length)):
            outputs = body(g.constant(float(i)), carry)
            carry = tuple(outputs[:carried])
            for y, layer in zip(ys, outputs[carried:], strict=True):
                y[::order][i, ...] = layer
        return [*carry, *ys]


def _cpu_branch(g: Graph, equation: JaxprEqn) -> Node:
    platforms = equation.params["platforms"]
    serves = [names is None or "cpu" in names for names in platforms]  # None is the default
    return g.word(serves.index(True))


def _layer(g: Graph, x: np.ndarray, i: Node) -> np.ndarray:
    if i.value is not None:
        return x[int(i.value), ...]
    return array([g.take(i, column) for column in x.reshape(len(x), -1).T], x.shape[1:])


def _while_loop(
    g: Graph, goes_on: Callable[[Arrays], Node], body: Callable[[Arrays], Arrays], start: Arrays
) -> Arrays:
    def flatten(carry: Arrays) -> list[Node]:
        return [node for part in carry for node in part.flat]

    def unflatten(nodes: Sequence[Node]) -> Arrays:
        rest = iter(nodes[1:])
        return [array([next(rest) for _ in range(part.size)], part.shape) for part in start]

    if (turns := goes_on(start)).value == 0:
        return list(start)
    # The guard also keeps it inside the loop around it, which may never turn.
    loop = g.open_loop([g.apply("and", g.guard, turns), *flatten(start)])
    variables = unflatten(loop.variables)
    for part in variables:
        g.align(part)
    with g.inside(loop):
        after = body(variables)
        updates = [goes_on(after), *flatten(after)]
    if turns.value and updates[0].value == 0:  # as Newton's method does on linear equations
        return body(start)
    return unflatten(g.close_loop(loop, updates, turns))
