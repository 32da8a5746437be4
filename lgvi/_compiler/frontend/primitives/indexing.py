"""Gathers, scatters and slices. Constant indices fold away; others become look-ups."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ...floats import clamp
from ...graph import Evaluate, Graph, Node, array
from ..calls import holds_while, shape_of
from .elementwise import Rule, as_doubles, lacking, result_type, scalar

Merge = Callable[[Node, Node], Node]  # of an old entry and an update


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


def _write(g: Graph, entries: list[Node], place: _Place, value: Node, merge: Merge) -> None:
    known = place.position.value
    for i in range(len(entries)) if known is None else [int(known)]:
        hit = g.apply("and", place.inside, g.apply("eq", place.position, g.constant(float(i))))
        entries[i] = g.select(hit, merge(entries[i], value), entries[i])


def _looked_up(g: Graph, positions: Sequence[Node], entries: Sequence[Node]) -> list[Node]:
    return [g.take(position, entries) for position in positions]


def _filler(g: Graph, equation: JaxprEqn) -> Node:
    value, dtype = equation.params["fill_value"], result_type(equation)
    if not isinstance(dtype, np.dtype):
        raise lacking(equation, f"that fills with values of type {dtype}")
    return g.constants(np.asarray(value).astype(dtype)).item()


def _gather(g: Graph, equation: JaxprEqn, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    params, shape = equation.params, shape_of(equation.outvars[0])
    axes, indices = params["dimension_numbers"], as_doubles(g, equation, 1, indices)
    batch = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    places = list(_places(g, x.shape, params["slice_sizes"], indices, axes.start_index_map, batch))
    entries = list(x.flat)
    values = _looked_up(g, [place.position for place in places], entries)
    if params["mode"].name == "FILL_OR_DROP":
        filler = _filler(g, equation)
        values = [g.select(p.inside, v, filler) for p, v in zip(places, values, strict=True)]
    order = _windows_last(len(shape), axes.offset_dims)
    return array(values, tuple(shape[axis] for axis in order)).transpose(np.argsort(order))


def _scatter(merger: Callable[[Graph, JaxprEqn], Merge]) -> Rule:
    def rule(
        g: Graph, equation: JaxprEqn, x: np.ndarray, indices: np.ndarray, updates: np.ndarray
    ) -> np.ndarray:
        axes, merge = equation.params["dimension_numbers"], merger(g, equation)
        indices = as_doubles(g, equation, 1, indices)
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
        for place, value in g.paced(list(zip(places, values, strict=True))):
            _write(g, entries, place._replace(inside=g.one) if clips else place, value, merge)
        return array(entries, x.shape)

    return rule


def _slice_positions(
    g: Graph, equation: JaxprEqn, window: Sequence[int], starts: Sequence[np.ndarray]
) -> list[Node]:
    shape, first = equation.invars[0].aval.shape, len(equation.invars) - len(starts)  # type: ignore[attr-defined]
    indices = [as_doubles(g, equation, i, start).item() for i, start in enumerate(starts, first)]
    return _window(g, shape, window, _corner(g, shape, window, dict(enumerate(indices))).position)


def _dynamic_slice(g: Graph, equation: JaxprEqn, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    window = equation.params["slice_sizes"]
    return array(_looked_up(g, _slice_positions(g, equation, window, starts), list(x.flat)), window)


def _dynamic_update_slice(
    g: Graph, equation: JaxprEqn, x: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    entries = list(x.flat)
    positions = _slice_positions(g, equation, update.shape, starts)
    for position, value in g.paced(list(zip(positions, update.flat, strict=True))):
        _write(g, entries, _Place(position, g.one), value, lambda old, new: new)
    return array(entries, x.shape)


def rules(evaluate: Evaluate) -> dict[str, Rule]:
    def replace(g: Graph, equation: JaxprEqn) -> Merge:
        """`x.at[i].apply(f)` is a plain scatter that brings its own way to merge."""
        jaxpr = equation.params["update_jaxpr"]
        if jaxpr is None:
            return lambda old, new: new
        if jaxpr.effects or holds_while(equation):
            raise lacking(equation, "that applies a function with a loop or an effect")
        return lambda *pair: evaluate(g, jaxpr, [array([node], ()) for node in pair])[0].item()

    def by(name: str) -> Rule:
        return _scatter(lambda g, equation: scalar(g, equation, name, result_type(equation)))

    return {
        "gather": _gather,
        "scatter": _scatter(replace),
        **{f"scatter-{name}": by(name) for name in ("add", "sub", "mul", "max", "min")},
        "dynamic_slice": _dynamic_slice,
        "dynamic_update_slice": _dynamic_update_slice,
    }
