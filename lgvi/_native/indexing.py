"""Gathers, scatters, slices and sorts. Constant indices fold away; others become look-ups."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .elementwise import Rule, clamp, each, sorts_before_or_with
from .graph import Graph, Node, UnsupportedError, array


class _Place(NamedTuple):
    """A position in the flattened operand, and whether its window was in bounds."""

    position: Node
    inside: Node


def _corner(
    g: Graph, shape: Sequence[int], window: Sequence[int], starts: dict[int, Node]
) -> _Place:
    """Place a window in the operand, moving it inside if it is not."""
    position, inside = g.zero, g.one
    for axis, start in starts.items():
        clamped = clamp(g, g.zero, start, g.constant(float(shape[axis] - window[axis])))
        position += clamped * g.constant(float(math.prod(shape[axis + 1 :])))
        inside = g.apply("and", inside, g.apply("eq", start, clamped))
    return _Place(position, inside)


def _window(g: Graph, shape: Sequence[int], window: Sequence[int], corner: Node) -> list[Node]:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    offsets = (np.dot(index, strides) for index in np.ndindex(*window))
    return [corner + g.constant(float(offset)) for offset in offsets]


def _places(
    g: Graph,
    shape: Sequence[int],
    window: Sequence[int],
    indices: np.ndarray,
    indexed_axes: Sequence[int],
    batch_axes: dict[int, int],
) -> Iterator[_Place]:
    """Every place that a gather or a scatter touches, one window after another."""
    for batch in np.ndindex(*indices.shape[:-1]):
        starts = dict(zip(indexed_axes, indices[batch], strict=True))
        starts |= {axis: g.constant(float(batch[source])) for axis, source in batch_axes.items()}
        corner = _corner(g, shape, window, starts)
        for position in _window(g, shape, window, corner.position):
            yield _Place(position, corner.inside)


def _windows_last(rank: int, window_axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in window_axes] + list(window_axes)


def _write(
    g: Graph, entries: list[Node], place: _Place, value: Node, merge: Callable[[Node, Node], Node]
) -> None:
    known = place.position.value
    for i in range(len(entries)) if known is None else [int(known)]:
        hit = g.apply("and", place.inside, g.apply("eq", place.position, g.constant(float(i))))
        entries[i] = g.select(hit, merge(entries[i], value), entries[i])


def _gather(g: Graph, equation: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    params, shape = equation.params, equation.outvars[0].aval.shape
    axes = params["dimension_numbers"]
    batch = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    places = list(_places(g, x.shape, params["slice_sizes"], indices, axes.start_index_map, batch))
    entries = list(x.flat)
    values = [g.take(place.position, entries) for place in places]
    if params["mode"].name == "FILL_OR_DROP":
        filler = g.constant(float(params["fill_value"]))
        values = [g.select(p.inside, v, filler) for p, v in zip(places, values, strict=True)]
    order = _windows_last(len(shape), axes.offset_dims)
    return array(values, tuple(shape[axis] for axis in order)).transpose(np.argsort(order))


def _scatter(merge: Callable[[Node, Node], Node]) -> Rule:
    def rule(
        g: Graph, equation: Any, x: np.ndarray, indices: np.ndarray, updates: np.ndarray
    ) -> np.ndarray:
        axes = equation.params["dimension_numbers"]
        batch = dict(
            zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
        )
        sizes = (updates.shape[axis] for axis in axes.update_window_dims)
        collapsed = (*axes.inserted_window_dims, *batch)
        window = [1 if axis in collapsed else next(sizes) for axis in range(x.ndim)]
        places = _places(g, x.shape, window, indices, axes.scatter_dims_to_operand_dims, batch)
        values = updates.transpose(_windows_last(updates.ndim, axes.update_window_dims)).flat
        clips = equation.params["mode"].name == "CLIP"
        entries = list(x.flat)
        for place, value in zip(places, values, strict=True):
            _write(g, entries, place._replace(inside=g.one) if clips else place, value, merge)
        return array(entries, x.shape)

    return rule


def _slice_positions(
    g: Graph, shape: Sequence[int], window: Sequence[int], starts: Sequence[np.ndarray]
) -> list[Node]:
    corner = _corner(g, shape, window, {axis: start.item() for axis, start in enumerate(starts)})
    return _window(g, shape, window, corner.position)


def _dynamic_slice(g: Graph, equation: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    window, entries = equation.params["slice_sizes"], list(x.flat)
    positions = _slice_positions(g, x.shape, window, starts)
    return array([g.take(position, entries) for position in positions], window)


def _dynamic_update_slice(
    g: Graph, equation: Any, x: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    entries = list(x.flat)
    positions = _slice_positions(g, x.shape, update.shape, starts)
    for position, value in zip(positions, update.flat, strict=True):
        _write(g, entries, _Place(position, g.one), value, lambda old, new: new)
    return array(entries, x.shape)


def _sort(g: Graph, equation: Any, *operands: np.ndarray) -> list[np.ndarray]:
    """A bubble sort, which is stable and has no branches."""
    if equation.params["num_keys"] != 1:
        raise UnsupportedError("the JAX primitive 'sort' with several keys")
    axis = equation.params["dimension"]
    layers = np.stack([np.moveaxis(x, axis, 0) for x in operands], axis=1)
    for last in reversed(range(len(layers))):
        for i in range(last):
            in_order = each(partial(sorts_before_or_with, g), layers[i, :1], layers[i + 1, :1])
            layers[[i, i + 1]] = each(g.select, in_order, layers[[i, i + 1]], layers[[i + 1, i]])
    return [np.moveaxis(layers[:, k], 0, axis) for k in range(len(operands))]


RULES: dict[str, Rule] = {
    "sort": _sort,
    "gather": _gather,
    "scatter": _scatter(lambda old, new: new),
    "scatter-add": _scatter(lambda old, new: old + new),
    "scatter-sub": _scatter(lambda old, new: old - new),
    "scatter-mul": _scatter(lambda old, new: old * new),
    "scatter-max": _scatter(lambda old, new: old.graph.apply("maximum", old, new)),
    "scatter-min": _scatter(lambda old, new: old.graph.apply("minimum", old, new)),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
