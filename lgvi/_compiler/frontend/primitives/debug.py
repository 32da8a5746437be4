"""Lowers `jax.debug.print` and `jax.debug.callback` to calls from machine code to Python."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from ...graph import Graph
from .adapters import Rule, scalarized
from .elementwise import unsupported


def _lower_print(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    for variable in eqn.invars:
        if getattr(dtype := variable.aval.dtype, "kind", "") not in tuple("biuf"):  # type: ignore[attr-defined]
            raise unsupported(eqn, f"on values of type {dtype}")
    number = g.constant(float(len(g.print_equations)))
    g.print_equations.append(eqn)
    g.print(g.guard, [number, *(node for arg in args for node in arg.flat)])
    return []


def run_print(print_equations: Sequence[JaxprEqn], values: np.ndarray) -> None:
    """Run a print, given one lane's slots from the start of its message."""
    eqn, first, operands = print_equations[int(values[0])], 1, []
    for variable in eqn.invars:
        shape, dtype = variable.aval.shape, variable.aval.dtype  # type: ignore[attr-defined]
        part = values[first : (first := first + math.prod(shape))].copy()
        part = part.view(np.int64) if dtype.kind in "iu" else part
        operands.append(part.astype(dtype).reshape(shape))
    eqn.primitive.impl(*operands, **eqn.params)


RULES: dict[str, Rule] = dict.fromkeys(("debug_print", "debug_callback"), scalarized(_lower_print))
