"""Runs a jaxpr on arrays of numbers, far faster than its graph could be built.

A constant is its real self, and any other scalar is a random complex tag. Arithmetic on the tags
then shows which results are zero, which are new, and which depend on what.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .. import graph
from .calls import CALLS, inner_jaxpr, is_unrolled, scan_counts, shape_of
from .folding import can_fold, fold
from .primitives import structural
from .tags import Tags, is_tag, mixed

Arrays = Sequence[np.ndarray]
Values = dict[Var, np.ndarray]

NESTED = (*CALLS, "cond", "while", "scan")
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(("add", "add_any"), np.add),
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    "square": np.square,
}
_LOOK_UPS = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add")
_LARGEST_ARRAY = 8  # times the most nodes. Even as zeros, its entries would take gigabytes.


class Rehearsal:
    """What it cannot follow, it leaves out of the count."""

    def __init__(self, tags: Tags) -> None:
        self.tags = tags

    def rehearse(self, closed: Jaxpr | ClosedJaxpr, args: Arrays) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(self._constant, getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
        return self.run(jaxpr.eqns, values, jaxpr.outvars)

    def run(
        self, equations: Sequence[JaxprEqn], values: Values, outputs: Sequence[Var | Literal]
    ) -> list[np.ndarray]:
        """It uses `values` up."""
        last_use = {id(x): equation for equation in equations for x in equation.invars}
        kept = set(map(id, outputs))

        def read(x: Var | Literal) -> np.ndarray:
            return self._constant(x.val) if isinstance(x, Literal) else values[x]

        for i, equation in enumerate(equations):
            if equation.primitive.name == "sparse_unknown":
                self.before_system(equations[i:], values)
            for x in equation.outvars:
                graph.require_room(math.prod(shape_of(x)) / _LARGEST_ARRAY)
            results = self._apply(equation, list(map(read, equation.invars)))
            for x, result in zip(equation.outvars, results, strict=True):
                values[x] = np.broadcast_to(result, shape_of(x))
            for used in (*equation.invars, *equation.outvars):
                is_spent = id(used) not in kept and last_use.get(id(used), equation) is equation
                if is_spent and not isinstance(used, Literal):
                    values.pop(used, None)
        return list(map(read, outputs))

    def before_system(self, equations: Sequence[JaxprEqn], values: Values) -> None:
        """The first of these equations makes the unknowns of a sparse system."""

    def _constant(self, value: object) -> np.ndarray:
        kind = getattr(getattr(value, "dtype", np.dtype(float)), "kind", "key")
        if kind not in "biuf" or isinstance(value, jax.core.Tracer):
            return self.tags.fresh(np.shape(value))  # type: ignore[call-overload]
        self.tags.count(numbers := np.asarray(value))
        return numbers

    def _apply(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        name, shapes = equation.primitive.name, [shape_of(x) for x in equation.outvars]
        varies = [np.iscomplexobj(x) and bool(x.imag.any()) for x in args]
        if name in NESTED:
            return self._nested(equation, args)
        if name in structural.RULES and args:
            common = np.result_type(*args)
            result = structural.RULES[name](
                None, equation, *(x.astype(common, copy=False) for x in args)
            )
            return result if equation.primitive.multiple_results else [result]
        if name.startswith("sparse_"):
            return [self.tags.fresh(shapes[0], counted=False)]
        dtypes = [getattr(x.aval, "dtype", None) for x in (*equation.invars, *equation.outvars)]
        if not all(getattr(dtype, "kind", "") in tuple("biuf") for dtype in dtypes):
            return [self.tags.fresh(shape, counted=False) for shape in shapes]
        if name in _ARITHMETIC and (any(varies) or dtypes[-1] == np.float64):
            return [self.tags.pointwise(_ARITHMETIC[name], args)]
        if not any(varies) and can_fold(equation):
            operands = [np.real(x).astype(dtype) for x, dtype in zip(args, dtypes, strict=False)]
            return list(map(self._constant, fold(equation, *operands)))
        return self.varying(equation, args, varies)

    def varying(self, equation: JaxprEqn, args: Arrays, varies: Sequence[bool]) -> Arrays:
        name, params, tags = equation.primitive.name, equation.params, self.tags
        shapes = [shape_of(x) for x in equation.outvars]
        if name == "convert_element_type":
            return args
        if name == "select_n" and len(args) == 3 and not varies[0]:
            return [np.where(args[0] != 0, args[2], args[1])]
        if name == "reduce_sum":
            terms = np.count_nonzero(args[0], params["axes"])
            tags.count_sums(sums := args[0].sum(params["axes"]), terms - 1)
            return [sums]
        if name == "dot_general":
            product = partial(_contracted, params["dimension_numbers"])
            terms = product(*((x != 0).astype(np.float32) for x in args))
            scaled = product(*(((x != 0) & (abs(x) != 1)).astype(np.float32) for x in args))
            graph.require_room(float(terms.sum(dtype=float)) / _LARGEST_ARRAY)
            tags.count_sums(sums := product(*args), terms + scaled - 1)
            return [sums]
        if name in _LOOK_UPS:
            dtypes = [x.aval.dtype for x in equation.invars]  # type: ignore[attr-defined]
            is_index = [dtype.kind in "iu" for dtype in dtypes]
            if not any(np.logical_and(is_index, varies)) and not params.get("update_jaxpr"):
                operands = [
                    np.real(x).astype(dtype) if index else x.astype(complex)
                    for x, dtype, index in zip(args, dtypes, is_index, strict=True)
                ]
                return list(map(np.asarray, fold(equation, *operands)))
        elif len(shapes) == 1 and all(x.shape in ((), shapes[0]) for x in args):
            salt = zlib.crc32(f"{name}{params.get('y')}".encode())
            return [tags.pointwise(partial(mixed, salt), args)]
        # Which of these results are zero or were made before is not known, so none is counted.
        return [
            np.zeros(shape) if name.startswith("scatter") else tags.fresh(shape, counted=False)
            for shape in shapes
        ]

    def either(self, cases: Arrays) -> np.ndarray:
        """A choice that is not known, which is linear in each case."""
        return self.tags.pointwise(lambda *x: np.mean(x, axis=0), cases)

    def _nested(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        name, params, tags = equation.primitive.name, equation.params, self.tags
        if name in CALLS:
            return self.rehearse(inner_jaxpr(equation), args)
        if name == "cond":
            which, branches = args[0], params["branches"]
            if not is_tag(which):
                return self.rehearse(branches[int(which.real)], args[1:])
            outcomes = zip(*(self.rehearse(branch, args[1:]) for branch in branches), strict=True)
            return list(map(self.either, outcomes))
        if name == "while":
            first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            carry = [tags.fresh(x.shape) for x in args[last:]]
            self.rehearse(params["body_jaxpr"], [*args[first:last], *carry])
            return [tags.fresh(x.shape, counted=False) for x in carry]
        return self._scan(equation, args)

    def _scan(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        """The third turn stands for all those after it."""
        (first, carried), length = scan_counts(equation), equation.params["length"]
        carry, xs = args[first : first + carried], args[first + carried :]
        for i in range(min(length, 3 if is_unrolled(equation) else 1)):
            before = self.tags.total
            inputs = [*args[:first], *carry, *(x[i, ...] for x in xs)]
            carry = self.rehearse(equation.params["jaxpr"], inputs)[:carried]
            if i == 2:
                self.tags.add((self.tags.total - before) * (length - 3))
        ys = equation.outvars[carried:]
        return [*carry, *(self.tags.fresh(shape_of(y), counted=False) for y in ys)]


def _contracted(
    dimensions: tuple[Sequence[Sequence[int]], ...], x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    (left, right), (left_batch, right_batch) = dimensions
    shared = dict(zip([*right, *right_batch], [*left, *left_batch], strict=True))
    labels = [shared.get(axis, x.ndim + axis) for axis in range(y.ndim)]
    free = [label for label in (*range(x.ndim), *labels) if label not in shared.values()]
    return np.einsum(x, list(range(x.ndim)), y, labels, [*left_batch, *free])
