"""Primitives that only rearrange values, and so leave no code."""

import numpy as np
from jax.extend.core import JaxprEqn

from ....typing import Given
from ...arrays import ranges
from ...arrays.blocks import Blocks
from ...arrays.reshaping import broadcast, concatenated, layer, padded, reshaped, stacked, uniform
from ...graph import Graph
from ..calls import shape_of
from .adapters import Rule
from .elementwise import result_type


def _broadcast_in_dim(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
    return broadcast(x, shape_of(equation.outvars[0]), equation.params["broadcast_dimensions"])


def _reshape(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
    order = equation.params["dimensions"]
    return reshaped(x if order is None else x.transposed(order), shape_of(equation.outvars[0]))


def _slice(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
    params = equation.params
    strides = params["strides"] or [1] * x.ndim
    return x.sliced(*map(range, params["start_indices"], params["limit_indices"], strides))


def _rev(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
    flipped = equation.params["dimensions"]
    return x.sliced(*(range(n)[:: -1 if a in flipped else 1] for a, n in enumerate(x.shape)))


def _pad(g: Graph, equation: JaxprEqn, x: Blocks, filler: Blocks) -> Blocks:
    sizes = shape_of(equation.outvars[0])
    for axis, (low, high, interior) in enumerate(equation.params["padding_config"]):
        if low or high or interior:
            places = range(low, low + (interior + 1) * x.shape[axis], interior + 1)
            inside = ranges.overlap(places, range(sizes[axis]))  # negative padding crops
            first = places.index(inside[0]) if inside else 0
            x = x.sliced_along(axis, range(first, first + len(inside)))
            x = padded(x, axis, inside, sizes[axis], filler.item())
    return x


def _iota(g: Graph, equation: JaxprEqn) -> Blocks:
    shape, axis = shape_of(equation.outvars[0]), equation.params["dimension"]
    counts = np.arange(shape[axis]).astype(result_type(equation))
    return broadcast(Blocks.table(g, counts, [ranges.natural(shape)[axis]]), shape, [axis])


def _split(g: Graph, equation: JaxprEqn, x: Blocks) -> list[Blocks]:
    windows = ranges.consecutive(map(int, equation.params["sizes"]))
    return [x.sliced_along(equation.params["axis"], r) for r in windows]


def _tile(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
    paired = tuple(n for pair in zip(equation.params["reps"], x.shape, strict=True) for n in pair)
    return reshaped(broadcast(x, paired, range(1, 2 * x.ndim, 2)), shape_of(equation.outvars[0]))


def _unstack(g: Graph, equation: JaxprEqn, x: Blocks) -> list[Blocks]:
    axis = equation.params["axis"]
    return [layer(x, axis, i) for i in range(x.shape[axis])]


def _zeros(g: Graph, equation: JaxprEqn) -> Blocks:
    zero = g.zero if getattr(result_type(equation), "kind", "u") in "bfV" else g.word(0)
    return uniform(zero, shape_of(equation.outvars[0]))


def _unchanged(g: Graph, equation: JaxprEqn, *args: Blocks) -> Given:
    return args if equation.primitive.multiple_results else args[0]


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["copy", "copy_p", "device_put", "name", "optimization_barrier", "stop_gradient"],
        _unchanged,
    ),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda g, equation, *xs: concatenated(xs, equation.params["dimension"]),
    **dict.fromkeys(["empty", "empty2"], _zeros),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda g, equation, x: reshaped(x, shape_of(equation.outvars[0])),
    "stack": lambda g, equation, *xs: stacked(xs, equation.params["axis"]),
    "tile": _tile,
    "transpose": lambda g, equation, x: x.transposed(equation.params["permutation"]),
    "unstack": _unstack,
}
