"""Concatenates the samples of phases, whose arrays may differ in name and in shape."""

import math

import numpy as np

from .._stepping.sample import Sample
from .variables import arrays_with_paths, build_sample, empty_paths

_MAX_PADDING = 2**27  # the limit on the NaN entries added to one array


def concatenate_padded(parts: list[Sample]) -> Sample:
    """Concatenate samples along time, with NaN for the entries that a part lacks.

    An array is left out if its parts differ in their number of axes, if it is a dict in another
    part, or if it would need too much padding.
    """
    arrays = [{tuple(path): values for path, values in arrays_with_paths(part)} for part in parts]
    paths = dict.fromkeys(path for part in arrays for path in part)
    branches = {path[:i] for path in paths for i in range(len(path))}
    counts, joined = [len(part.t) for part in parts], {}
    for path in (path for path in paths if path not in branches):
        if (array := _concatenate_array([part.get(path) for part in arrays], counts)) is not None:
            joined[path] = array
    maybe_empty = [("q",), ("v",), ("p",), *(tuple(path) for x in parts for path in empty_paths(x))]
    filled = {path[:i] for path in joined for i in range(len(path) + 1)}
    empty = [path for path in maybe_empty if path not in filled and path[:-1] not in joined]
    return build_sample(joined.items(), empty)


def _concatenate_array(pieces: list[np.ndarray | None], counts: list[int]) -> np.ndarray | None:
    """Concatenate and pad one array, or return None if that is not possible.

    A piece is None where its part, which has `counts[i]` rows, lacks the array.
    """
    present = [piece for piece in pieces if piece is not None]
    if len({piece.ndim for piece in present}) > 1:
        return None
    shape = sum(counts), *map(max, zip(*(piece.shape[1:] for piece in present), strict=True))
    if math.prod(shape) - sum(piece.size for piece in present) > _MAX_PADDING:
        return None
    padded = np.full(shape, np.nan)
    for piece, end in zip(pieces, np.cumsum(counts), strict=True):
        if piece is not None:
            padded[end - len(piece) : end, *map(slice, piece.shape[1:])] = piece
    return padded
