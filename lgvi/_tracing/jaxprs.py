"""Answers questions about a jaxpr, and finds the line of the user's code behind an equation."""

import linecache
import math
import os
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .._compiler.frontend.subjaxprs import open_jaxpr

_FOLDERS = Path(__file__).parents[1], Path(jax.__file__).parent, Path(np.__file__).parent
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)
_THIS_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_MIN_MATMUL_SIZE = 8  # rows and columns; a thinner product is not counted


def _nested_jaxprs(closed: ClosedJaxpr | Jaxpr) -> Iterator[ClosedJaxpr | Jaxpr]:
    """Yield the jaxpr and every jaxpr within it, such as the body of a loop."""
    yield closed
    for equation in closed.eqns:
        for param in equation.params.values():
            for item in param if isinstance(param, tuple) else (param,):
                if hasattr(item, "eqns"):
                    yield from _nested_jaxprs(item)


def _equations(closed: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    return (equation for jaxpr in _nested_jaxprs(closed) for equation in jaxpr.eqns)


def primitive_names(closed: ClosedJaxpr) -> set[str]:
    """Return the names of all the primitives that the jaxpr uses, at any depth."""
    return {equation.primitive.name for equation in _equations(closed)}


def has_varying_values(closed: ClosedJaxpr) -> bool:
    """Return whether the type of any operand says that it varies within a `shard_map`."""
    types = (x.aval for equation in _equations(closed) for x in equation.invars)
    return any(isinstance(x, ShapedArray) and x.manual_axis_type.varying for x in types)


def may_have_user_derivatives(closed: ClosedJaxpr) -> bool:
    """Return whether the jaxpr has a derivative rule that is not surely JAX's or lgvi's own."""
    return any(_has_custom_rule(x) and not _has_library_rule(x) for x in _equations(closed))


def _has_custom_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _has_library_rule(equation: JaxprEqn) -> bool:
    """Return whether a library defines both the function and its rule, as it does in one file."""
    primal, rule = (equation.params.get(key) for key in ("call_jaxpr", "jvp_jaxpr_fun"))
    if primal is None or rule is None:
        return False
    source = open_jaxpr(primal).debug_info
    if not (source.func_filename or "").startswith(_LIBRARIES):
        return False
    # The rule of relu hides behind a wrapper. A user's rule for relu would have JAX's inside it.
    is_relu = source.func_name == "relu" and not any(map(_has_custom_rule, _equations(primal)))
    return is_relu or rule.debug_info.func_filename == source.func_filename


def depends_on(closed: ClosedJaxpr, arguments: slice) -> bool:
    """Return whether the jaxpr's results may depend on this slice of its arguments."""
    jaxpr = open_jaxpr(closed)
    needed = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    for equation in reversed(closed.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed |= {x for x in equation.invars if not isinstance(x, Literal)}
    return not needed.isdisjoint(jaxpr.invars[arguments])


def low_precision_constants(closed: ClosedJaxpr) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each float32 or float16 constant, with the source location of its first use."""
    for part in _nested_jaxprs(closed):
        constvars = open_jaxpr(part).constvars
        known = dict(zip(constvars, getattr(part, "consts", ()), strict=False))
        for equation in part.eqns:
            for x in equation.invars:
                if (dtype := getattr(x.aval, "dtype", None)) in (np.float32, np.float16):
                    value = x.val if isinstance(x, Literal) else known.pop(x, None)
                    if value is not None and not isinstance(value, Tracer):
                        yield np.asarray(value, dtype), source_location(equation)


def source_location(equation: JaxprEqn) -> str:
    """Return the user's line behind an equation, as "in Ball.force, at line 9, `…`"; or ""."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return _first_user_frame((f.file_name, f.line_num, f.function_name) for f in frames)


def error_location(error: BaseException) -> str:
    """Return the user's line at which an exception was raised, as `source_location` does."""
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    return _first_user_frame((f.f_code.co_filename, n, f.f_code.co_qualname) for f, n in frames)


def _first_user_frame(frames: Iterable[tuple[str, int, str]]) -> str:
    """Describe the first frame that is outside lgvi, JAX and NumPy, or return "".

    The frames are (file, line number, function), innermost first. The search ends at this package,
    where tracing begins: beyond it lies the user's call of lgvi, which is not at fault.
    """
    for file, number, function in frames:
        if file.startswith(_THIS_PACKAGE):
            break
        if not file.startswith(_LIBRARIES) and not file.endswith("contextlib.py"):
            line = linecache.getline(file, number).strip()
            name = function.rpartition("<locals>.")[2]
            return f"in {name}, at line {number}" + (f", `{line}`" if line else "")
    return ""


def count_matmul_operations(closed: ClosedJaxpr) -> int:
    """Count the scalar multiplications in the jaxpr's products of large matrices."""
    total = 0
    for equation in _equations(closed):
        if equation.primitive.name == "dot_general":
            x, y = (operand.aval.shape for operand in equation.invars)  # type: ignore[attr-defined]
            (summed, _), (batch, _) = equation.params["dimension_numbers"]
            inner, copies = (math.prod(x[axis] for axis in axes) for axes in (summed, batch))
            rows, columns = (math.prod(shape) // max(inner * copies, 1) for shape in (x, y))
            if min(rows, inner, columns) >= _MIN_MATMUL_SIZE:
                total += copies * rows * inner * columns
    return total
