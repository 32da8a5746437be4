"""`jax.debug.print` and `jax.debug.callback`, for which the machine code calls back to Python."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from ...graph import Graph
from .adapters import Rule, unrolled
from .elementwise import lacking


def _record(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    for variable in equation.invars:
        if getattr(dtype := variable.aval.dtype, "kind", "") not in tuple("biuf"):  # type: ignore[attr-defined]
            raise lacking(equation, f"on values of type {dtype}")
    number = g.constant(float(len(g.printers)))
    g.printers.append(equation)
    g.print(g.guard, [number, *(node for arg in args for node in arg.flat)])
    return []


def deliver(printers: Sequence[JaxprEqn], values: np.ndarray) -> None:
    """Print, given the slots of one lane from where the message starts."""
    equation, first, operands = printers[int(values[0])], 1, []
    for variable in equation.invars:
        shape, dtype = variable.aval.shape, variable.aval.dtype  # type: ignore[attr-defined]
        part = values[first : (first := first + math.prod(shape))].copy()
        part = part.view(np.int64) if dtype.kind in "iu" else part
        operands.append(part.astype(dtype).reshape(shape))
    equation.primitive.impl(*operands, **equation.params)


RULES: dict[str, Rule] = dict.fromkeys(("debug_print", "debug_callback"), unrolled(_record))
