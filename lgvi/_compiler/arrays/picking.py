"""Reading and writing an array at positions that are known."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..graph import Graph
from ..limits import require_entries
from ..nodes import Node
from ..places import View, row_major_strides
from . import ranges
from .blocks import Blocks, extent, mapped
from .ranges import Axis
from .sums import total
from .views import gathered, joined

Merge = Callable[[Node, Node], Node]  # of an old entry and an update
_FEW = 32  # entries along an axis, which stay unrolled if they were
_MOST_PADDING = 8


def pick(x: Blocks, positions: np.ndarray) -> Node:
    """The entries at these flat positions, and zero for a position of −1."""
    require_entries(positions.size)
    holes = positions < 0
    owners = places = np.zeros((), int)
    for axis, i in zip(x.axes, np.unravel_index(positions * ~holes, x.shape or (1,)), strict=False):
        number, place, length = (row[i] for row in ranges.labels(axis))
        owners, places = owners * len(axis) + number, places * length + place
    owners = np.broadcast_to(owners, positions.shape)
    touched = np.flatnonzero(np.bincount(owners[~holes], minlength=1)).tolist() or [0]
    if len(touched) == 1:
        return gathered(x.cells.flat[touched[0]], np.where(holes, -1, places))
    starts, parts, size = np.zeros(x.cells.size, int), [], 0
    for k in touched:
        at = np.unravel_index(k, x.cells.shape)
        shape = extent([axis[i] for axis, i in zip(x.axes, at, strict=True)])
        steps = tuple((stride,) for stride in row_major_strides(shape))
        parts.append((View(shape, (size,), steps), x.cells[at]))
        starts[k], size = size, size + math.prod(shape)
    return gathered(joined((size,), parts), np.where(holes, -1, starts[owners] + places))


def picked(x: Blocks, positions: np.ndarray, axes: Sequence[Axis] | None = None) -> Blocks:
    """The same as an array."""
    if x.is_unrolled and max(positions.shape, default=0) <= _FEW and (positions >= 0).all():
        return Blocks.of(x.cells.ravel()[positions])
    axes = ranges.natural(positions.shape) if axes is None else axes
    return Blocks.filled(axes, lambda *box: pick(x, View.box(*box).of(positions)))


def put(
    g: Graph, x: Blocks, positions: np.ndarray, updates: Blocks, merge: Merge, adds: bool = False
) -> Blocks:
    """Merge each update in turn with the entry at its position, unless that is −1.

    If the merge `adds` doubles, their order is free.
    """
    targets = positions.ravel()
    order = np.flatnonzero(targets >= 0)
    order = order[np.argsort(targets[order], kind="stable")]
    turns = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
    count = int(turns.max(initial=-1)) + 1
    is_lopsided = count > ranges.SHORTEST and count * x.size > _MOST_PADDING * len(order)
    if is_lopsided or (x.is_unrolled and updates.is_unrolled):
        entries, values = x.scalars().flatten(), updates.scalars().ravel()
        for i in order:
            entries[targets[i]] = merge(entries[targets[i]], values[i])
        return Blocks.of(entries.reshape(x.shape))

    require_entries(count * x.size)
    sources = np.full((count, x.size), -1)
    sources[turns, targets[order]] = order
    sources = sources.reshape(count, *x.shape)
    if adds and count >= ranges.SHORTEST:
        return mapped(merge, x, total(g, picked(updates, sources), [0]))

    def merged(is_hit: Node, old: Node, new: Node) -> Node:
        return merge(old, new) if adds else g.select(is_hit, merge(old, new), old)

    for turn in map(np.asarray, sources):
        hits = Blocks.constant(g, turn >= 0)
        x = mapped(merged, hits, x, picked(updates, turn, hits.axes))
    return x
