"""Primitives that only rearrange values, and so leave no trace in the graph."""

import numpy as np
from jax.extend.core import JaxprEqn

from ....typing import Given
from ...graph import Graph, Node
from ..calls import shape_of
from .elementwise import Rule, result_type


def _broadcast_in_dim(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    axes = equation.params["broadcast_dimensions"]
    sizes = dict(zip(axes, x.shape, strict=True))
    aligned = [sizes.get(axis, 1) for axis in range(len(shape_of(equation.outvars[0])))]
    return np.broadcast_to(
        x.transpose(np.argsort(axes)).reshape(aligned), shape_of(equation.outvars[0])
    )


def _reshape(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(shape_of(equation.outvars[0]))


def _slice(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(g: Graph, equation: JaxprEqn, x: np.ndarray, filler: np.ndarray) -> np.ndarray:
    result = np.full(shape_of(equation.outvars[0]), filler.item(), dtype=x.dtype)
    sources, targets = [], []
    for axis, (low, _, interior) in enumerate(equation.params["padding_config"]):
        places = low + (interior + 1) * np.arange(x.shape[axis])
        inside = (places >= 0) & (places < result.shape[axis])  # negative padding crops
        sources.append(np.flatnonzero(inside))
        targets.append(places[inside])
    result[np.ix_(*targets)] = x[np.ix_(*sources)]
    return result


def _iota(g: Graph, equation: JaxprEqn) -> np.ndarray:
    counts = np.indices(shape_of(equation.outvars[0]), sparse=True)[equation.params["dimension"]]
    return g.constants(counts.astype(result_type(equation)))


def _split(g: Graph, equation: JaxprEqn, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _zero(g: Graph, equation: JaxprEqn) -> Node:
    return g.zero if getattr(result_type(equation), "kind", "u") in "bfV" else g.word(0)


def _unchanged(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> Given:
    return args if equation.primitive.multiple_results else args[0]


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["copy", "copy_p", "device_put", "name", "optimization_barrier", "stop_gradient"],
        _unchanged,
    ),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda g, equation, *xs: np.concatenate(xs, equation.params["dimension"]),
    **dict.fromkeys(["empty", "empty2"], _zero),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda g, equation, x: np.flip(x, equation.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda g, equation, x: x.reshape(shape_of(equation.outvars[0])),
    "stack": lambda g, equation, *xs: np.stack(xs, equation.params["axis"]),
    "tile": lambda g, equation, x: np.tile(x, equation.params["reps"]),
    "transpose": lambda g, equation, x: x.transpose(equation.params["permutation"]),
    "unstack": lambda g, equation, x: list(np.moveaxis(x, equation.params["axis"], 0)),
}
