"""A backward dataflow analysis that finds where the sign of a zero can change a result.

The graph folds constant zeros away, and so may give 0 for −0. Only a few primitives can tell the
two apart, so the values that flow into those are computed without that simplification.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .subjaxprs import CALLS, AnyJaxpr, inner_jaxpr, open_jaxpr, scan_counts, solve_operands

Mask = tuple[bool, ...]

# The operands whose signs matter in any case.
_SIGN_SENSITIVE = {
    "atan2": (0, 1),
    **dict.fromkeys(("bitcast_convert_type", "pow", "rsqrt", "eigh"), (0,)),
    "div": (1,),
}
_SIGN_INSENSITIVE = {
    *("abs", "square", "exp", "exp2", "cos", "cosh", "log", "log2", "logistic", "erfc"),
    *("acos", "acosh", "sparse_use", "sparse_analyse", "sparse_linearize", "sparse_unknown"),
}


def is_sum(eqn: JaxprEqn) -> bool:
    """Return whether the equation sums several terms. It starts from 0, so it never gives −0."""
    if eqn.primitive.name == "reduce_sum":
        axes = eqn.params["axes"]
    elif eqn.primitive.name == "dot_general":
        (axes, _), _ = eqn.params["dimension_numbers"]
    else:
        return False
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes) > 1  # type: ignore[attr-defined]


def _ignores_signs(eqn: JaxprEqn) -> bool:
    match eqn.primitive.name, eqn.invars:
        case "integer_pow", _:
            return eqn.params["y"] % 2 == 0
        case "mul", (x, y):
            return x is y
        case "add" | "sub", operands:
            return any(isinstance(x, Literal) and np.all(x.val != 0) for x in operands)
    return eqn.primitive.name in _SIGN_INSENSITIVE or is_sum(eqn)


class SignedZeroAnalysis:
    """The variables whose signed zeros matter. A shared jaxpr gets the union over its callers."""

    def __init__(self) -> None:
        self.variables: set[Var] = set()
        self._memo: dict[tuple[Jaxpr, Mask], Mask] = {}

    def analyse(self, closed: AnyJaxpr, outputs: Sequence[bool] = ()) -> Mask:
        """Given the outputs whose signs matter, mark the variables, and return the inputs' mask."""
        jaxpr = open_jaxpr(closed)
        key = jaxpr, tuple(outputs) or (False,) * len(jaxpr.outvars)
        if key not in self._memo:
            found = _marked_floats(jaxpr.outvars, key[1])
            for eqn in reversed(jaxpr.eqns):
                results = tuple(variable in found for variable in eqn.outvars)
                found |= _marked_floats(eqn.invars, self._transfer(eqn, results))
            self.variables |= found
            self._memo[key] = tuple(variable in found for variable in jaxpr.invars)
        return self._memo[key]

    def _transfer(self, eqn: JaxprEqn, results: Mask) -> Sequence[bool]:
        """Return which operands' signs matter, given the results whose signs do."""
        name, params, count = eqn.primitive.name, eqn.params, len(eqn.invars)
        if name in CALLS:
            return self.analyse(inner_jaxpr(eqn), results)
        if name == "custom_linear_solve":
            inputs = self.analyse(params["jaxprs"].solve, results)
            places = dict(zip(solve_operands(eqn), inputs, strict=True))
            return [places.get(i, False) for i in range(count)]
        if name == "cond":
            branches = [self.analyse(branch, results) for branch in params["branches"]]
            return [False, *map(any, zip(*branches, strict=True))]
        if name == "while":
            tested, first = self.analyse(params["cond_jaxpr"]), params["cond_nconsts"]
            results = _union(results, tested[first:])
            constants = params["body_nconsts"]
            body = self._fixed_point(params["body_jaxpr"], results, constants, len(results))
            return [*tested[:first], *body]
        if name == "scan":
            return self._fixed_point(params["jaxpr"], results, *scan_counts(eqn))
        if name == "scatter" and params["update_jaxpr"] is not None:
            return [any(self.analyse(params["update_jaxpr"], results)) or any(results)] * count
        if _ignores_signs(eqn):
            return [False] * count
        inverts = name == "integer_pow" and params["y"] < 0
        return [any(results) or inverts or i in _SIGN_SENSITIVE.get(name, ()) for i in range(count)]

    def _fixed_point(self, body: ClosedJaxpr, results: Mask, first: int, carried: int) -> Mask:
        """Iterate a loop body's analysis until the mask of its carry stops changing."""
        while True:
            inputs = self.analyse(body, results)
            carry = _union(results[:carried], inputs[first : first + carried])
            if carry == results[:carried]:
                return (*inputs[:first], *carry, *inputs[first + carried :])
            results = (*carry, *results[carried:])


def _union(a: Mask, b: Mask) -> Mask:
    return tuple(x or y for x, y in zip(a, b, strict=True))


def _marked_floats(variables: Sequence[Var | Literal], mask: Sequence[bool]) -> set[Var]:
    pairs = zip(variables, mask, strict=True)
    marked = (x for x, matters in pairs if matters and not isinstance(x, Literal))
    return {x for x in marked if getattr(getattr(x.aval, "dtype", None), "kind", "") == "f"}
