"""Finds the variables of a jaxpr in which the sign of a zero can change a result.

The graph drops constant zeros, and so may give 0 for −0. Only a few primitives can tell the two
apart, so what leads up to those is computed as written.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .calls import CALLS, inner_jaxpr, scan_counts, solve_operands

Mask = tuple[bool, ...]

# The operands whose signs matter in any case.
_TELLING = {
    "atan2": (0, 1),
    **dict.fromkeys(("bitcast_convert_type", "pow", "rsqrt", "eigh"), (0,)),
    "div": (1,),
}
_BLIND = {
    *("abs", "square", "exp", "exp2", "cos", "cosh", "log", "log2", "logistic", "erfc"),
    *("acos", "acosh", "sparse_use", "sparse_analyse", "sparse_linearize", "sparse_unknown"),
}


def is_sum(equation: JaxprEqn) -> bool:
    """A sum of several terms starts from 0, so it is never −0, whatever they are."""
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    elif equation.primitive.name == "dot_general":
        (axes, _), _ = equation.params["dimension_numbers"]
    else:
        return False
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes) > 1  # type: ignore[attr-defined]


def _ignores_signs(equation: JaxprEqn) -> bool:
    match equation.primitive.name, equation.invars:
        case "integer_pow", _:
            return equation.params["y"] % 2 == 0
        case "mul", (x, y):
            return x is y
        case "add" | "sub", operands:
            return any(isinstance(x, Literal) and np.all(x.val != 0) for x in operands)
    return equation.primitive.name in _BLIND or is_sum(equation)


class Signs:
    """A jaxpr that is called from several places keeps the signs that any of them needs."""

    def __init__(self) -> None:
        self.variables: set[Var] = set()
        self._known: dict[tuple[Jaxpr, Mask], Mask] = {}

    def follow(self, closed: Jaxpr | ClosedJaxpr, outputs: Sequence[bool] = ()) -> Mask:
        """Given which outputs matter, note the variables that do, and give the inputs."""
        jaxpr = cast(Jaxpr, getattr(closed, "jaxpr", closed))
        key = jaxpr, tuple(outputs) or (False,) * len(jaxpr.outvars)
        if key not in self._known:
            found = _marked(jaxpr.outvars, key[1])
            for equation in reversed(jaxpr.eqns):
                results = tuple(variable in found for variable in equation.outvars)
                found |= _marked(equation.invars, self._operands(equation, results))
            self.variables |= found
            self._known[key] = tuple(variable in found for variable in jaxpr.invars)
        return self._known[key]

    def _operands(self, equation: JaxprEqn, results: Mask) -> Sequence[bool]:
        name, params, count = equation.primitive.name, equation.params, len(equation.invars)
        if name in CALLS:
            return self.follow(inner_jaxpr(equation), results)
        if name == "custom_linear_solve":
            inputs = self.follow(params["jaxprs"].solve, results)
            places = dict(zip(solve_operands(equation), inputs, strict=True))
            return [places.get(i, False) for i in range(count)]
        if name == "cond":
            branches = [self.follow(branch, results) for branch in params["branches"]]
            return [False, *map(any, zip(*branches, strict=True))]
        if name == "while":
            tested, first = self.follow(params["cond_jaxpr"]), params["cond_nconsts"]
            results = _either(results, tested[first:])
            body = self._repeat(params["body_jaxpr"], results, params["body_nconsts"], len(results))
            return [*tested[:first], *body]
        if name == "scan":
            return self._repeat(params["jaxpr"], results, *scan_counts(equation))
        if name == "scatter" and params["update_jaxpr"] is not None:
            return [any(self.follow(params["update_jaxpr"], results)) or any(results)] * count
        if _ignores_signs(equation):
            return [False] * count
        inverts = name == "integer_pow" and params["y"] < 0
        return [any(results) or inverts or i in _TELLING.get(name, ()) for i in range(count)]

    def _repeat(self, body: ClosedJaxpr, results: Mask, first: int, carried: int) -> Mask:
        """What one turn of a loop needs, the turn before must give."""
        while True:
            inputs = self.follow(body, results)
            carry = _either(results[:carried], inputs[first : first + carried])
            if carry == results[:carried]:
                return (*inputs[:first], *carry, *inputs[first + carried :])
            results = (*carry, *results[carried:])


def _either(a: Mask, b: Mask) -> Mask:
    return tuple(x or y for x, y in zip(a, b, strict=True))


def _marked(variables: Sequence[Var | Literal], mask: Sequence[bool]) -> set[Var]:
    return {
        variable
        for variable, matters in zip(variables, mask, strict=True)
        if matters
        and not isinstance(variable, Literal)
        and getattr(getattr(variable.aval, "dtype", None), "kind", "") == "f"
    }
