"""Gathers, scatters and slices. Constant indices fold away; others become look-ups."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ...arrays.blocks import Blocks, cellwise, mapped
from ...arrays.picking import Merge, picked, put
from ...arrays.reshaping import layer, reshaped, uniform
from ...arrays.views import looked_up
from ...floats import clamp
from ...graph import Graph
from ...limits import require_entries
from ...nodes import Node, Shape
from ...places import row_major_strides
from ..calls import holds_while, shape_of
from .adapters import Evaluate, Rule, constants
from .elementwise import as_doubles, lacking, result_type, scalar


class _Windows(NamedTuple):
    """What a gather or a scatter touches: one window of the operand for each of a batch."""

    shape: Shape  # of the operand
    window: Sequence[int]
    batch: Shape
    starts: dict[int, Blocks]  # by the operand's axis, as doubles that broadcast to the batch

    def places(self, g: Graph) -> tuple[Blocks, Blocks]:
        """Flat positions, and whether their windows were in bounds before they were moved inside.

        The batch's axes come first, and then the window's.
        """
        strides = row_major_strides(self.shape)
        corner, inside = uniform(g.zero, self.batch), uniform(g.one, self.batch)
        for a, start in self.starts.items():
            last, stride = g.constant(float(self.shape[a] - self.window[a])), float(strides[a])
            moved = mapped(lambda i, last=last: clamp(g, g.zero, i, last), start)
            corner = mapped(lambda c, i, stride=stride: c + i * g.constant(stride), corner, moved)
            inside = mapped(
                lambda x, *i: g.apply("and", x, g.apply("eq", *i)), inside, start, moved
            )
        offsets = sum(map(np.multiply, np.indices(self.window, sparse=True), strides), np.zeros(()))
        shifts = Blocks.table(g, offsets)
        corner, inside = (reshaped(x, self.batch + (1,) * len(strides)) for x in (corner, inside))
        positions = mapped(Node.__add__, corner, shifts)
        return positions, inside.refined(positions.axes)

    def known(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The same as numbers, if the starts are constant."""
        starts = {a: start.numbers() for a, start in self.starts.items()}
        rank, shape = len(self.shape), (*self.batch, *self.window)
        require_entries(math.prod(shape))
        positions, inside = np.zeros((), int), np.ones((), bool)
        for a, offset in enumerate(np.indices(self.window, sparse=True)):
            if (start := starts.get(a, np.zeros(()))) is None:
                return None
            start = start.reshape(start.shape + (1,) * rank)
            moved = start.clip(0, self.shape[a] - self.window[a])
            positions = positions * self.shape[a] + moved.astype(int) + offset
            inside = inside & (start == moved)
        return np.broadcast_to(positions, shape), np.broadcast_to(inside, shape)


def _indexed(
    g: Graph,
    equation: JaxprEqn,
    indices: Blocks,
    window: Sequence[int],
    axes: Sequence[int],
    batch_axes: dict[int, int],
) -> _Windows:
    indices, batch = cellwise(partial(as_doubles, g, equation, 1), indices), indices.shape[:-1]
    starts = {a: layer(indices, len(batch), k) for k, a in enumerate(axes)}
    for a, source in batch_axes.items():
        starts[a] = Blocks.table(g, np.indices(batch, float, sparse=True)[source])
    return _Windows(shape_of(equation.invars[0]), window, batch, starts)


def _sliced(g: Graph, equation: JaxprEqn, window: Shape, starts: Sequence[Blocks]) -> _Windows:
    numbered = enumerate(starts, len(equation.invars) - len(starts))
    doubles = (cellwise(partial(as_doubles, g, equation, i), start) for i, start in numbered)
    return _Windows(shape_of(equation.invars[0]), window, (), dict(enumerate(doubles)))


def _windows_last(rank: int, window_axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in window_axes] + list(window_axes)


def _read(g: Graph, x: Blocks, windows: _Windows, filler: Node | None = None) -> Blocks:
    """A window that is out of bounds gives the filler, or without one is moved inside."""
    if known := windows.known():
        values, inside = picked(x, known[0]), Blocks.constant(g, known[1])
    else:
        positions, inside = windows.places(g)
        if x.is_unrolled:
            values = mapped(partial(g.take, entries=list(x.cells.flat)), positions)
        else:
            values = mapped(partial(looked_up, vector=x.flat()), positions)
    return values if filler is None else mapped(partial(g.select, if_false=filler), inside, values)


def _written(
    g: Graph, x: Blocks, windows: _Windows, updates: Blocks, merge: Merge, drops: bool, adds: bool
) -> Blocks:
    """A window that is out of bounds is dropped, or else moved inside."""
    if known := windows.known():
        positions = np.where(known[1] | (not drops), known[0], -1).reshape(updates.shape)
        return put(g, x, positions, updates, merge, adds)
    numbers = Blocks.table(g, np.arange(x.size, dtype=float).reshape(x.shape), x.axes)
    places = (part.scalars().flat for part in (*windows.places(g), updates))
    for position, inside, value in g.paced(list(zip(*places, strict=True))):
        inside = inside if drops else g.one

        def write(old: Node, number: Node) -> Node:
            hit = g.apply("and", inside, g.apply("eq", position, number))  # noqa: B023
            return g.select(hit, merge(old, value), old)  # noqa: B023

        x = mapped(write, x, numbers)
    return x


def _filler(g: Graph, equation: JaxprEqn) -> Node | None:
    if equation.params["mode"].name != "FILL_OR_DROP":
        return None
    value, dtype = equation.params["fill_value"], result_type(equation)
    if not isinstance(dtype, np.dtype):
        raise lacking(equation, f"that fills with values of type {dtype}")
    return constants(g, np.asarray(value).astype(dtype)).item()


def _gather(g: Graph, equation: JaxprEqn, x: Blocks, indices: Blocks) -> Blocks:
    params, shape = equation.params, shape_of(equation.outvars[0])
    axes = params["dimension_numbers"]
    batch = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    windows = _indexed(g, equation, indices, params["slice_sizes"], axes.start_index_map, batch)
    values = _read(g, x, windows, _filler(g, equation))
    order = _windows_last(len(shape), axes.offset_dims)
    return reshaped(values, tuple(shape[a] for a in order)).transposed(np.argsort(order).tolist())


def _scatter(merger: Callable[[Graph, JaxprEqn], Merge]) -> Rule:
    def rule(g: Graph, equation: JaxprEqn, x: Blocks, indices: Blocks, updates: Blocks) -> Blocks:
        axes, merge = equation.params["dimension_numbers"], merger(g, equation)
        pairs = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
        batch = dict(pairs)
        sizes = (updates.shape[axis] for axis in axes.update_window_dims)
        collapsed = (*axes.inserted_window_dims, *batch)
        window = [1 if axis in collapsed else next(sizes) for axis in range(x.ndim)]
        windows = _indexed(g, equation, indices, window, axes.scatter_dims_to_operand_dims, batch)
        updates = updates.transposed(_windows_last(updates.ndim, axes.update_window_dims))
        is_plain = result_type(equation) == np.float64 and not g.keeps_signs
        adds = is_plain and equation.primitive.name == "scatter-add"
        return _written(g, x, windows, updates, merge, equation.params["mode"].name != "CLIP", adds)

    return rule


def _dynamic_slice(g: Graph, equation: JaxprEqn, x: Blocks, *starts: Blocks) -> Blocks:
    windows = _sliced(g, equation, equation.params["slice_sizes"], starts)
    if x.size and (known := windows.known()) and known[0].size:
        corner = np.unravel_index(known[0].flat[0], x.shape)
        return x.sliced(*map(range, corner, np.add(corner, windows.window, dtype=int)))
    return _read(g, x, windows)


def _dynamic_update_slice(
    g: Graph, equation: JaxprEqn, x: Blocks, update: Blocks, *starts: Blocks
) -> Blocks:
    windows = _sliced(g, equation, update.shape, starts)
    return _written(g, x, windows, update, lambda old, new: new, drops=False, adds=False)


def rules(evaluate: Evaluate) -> dict[str, Rule]:
    def replace(g: Graph, equation: JaxprEqn) -> Merge:
        """`x.at[i].apply(f)` is a plain scatter that brings its own way to merge."""
        jaxpr = equation.params["update_jaxpr"]
        if jaxpr is None:
            return lambda old, new: new
        if jaxpr.effects or holds_while(equation):
            raise lacking(equation, "that applies a function with a loop or an effect")
        return lambda *pair: evaluate(g, jaxpr, list(map(Blocks.of, pair)))[0].item()

    def by(name: str) -> Rule:
        return _scatter(lambda g, equation: scalar(g, equation, name, result_type(equation)))

    return {
        "gather": _gather,
        "scatter": _scatter(replace),
        **{f"scatter-{name}": by(name) for name in ("add", "sub", "mul", "max", "min")},
        "dynamic_slice": _dynamic_slice,
        "dynamic_update_slice": _dynamic_update_slice,
    }
