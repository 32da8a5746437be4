"""Joins the samples of phases, whose arrays may differ in name and in shape."""

import math

import numpy as np

from .._stepping.sample import Sample
from .variables import assembled, empty_places, places

_MOST_PADDING = 2**27  # entries of one array

Path = tuple[str, ...]


def padded_together(parts: list[Sample]) -> Sample:
    """NaN fills what a part lacks. An array is left out if its parts have no common form."""
    arrays = [{tuple(path): values for path, values in places(part)} for part in parts]
    paths = dict.fromkeys(path for part in arrays for path in part)
    branches = {path[:i] for path in paths for i in range(len(path))}
    counts, joined = [len(part.t) for part in parts], {}
    for path in (path for path in paths if path not in branches):
        if (whole := _joined([part.get(path) for part in arrays], counts)) is not None:
            joined[path] = whole
    hollow = [("q",), ("v",), ("p",), *(tuple(path) for x in parts for path in empty_places(x))]
    filled = {path[:i] for path in joined for i in range(len(path) + 1)}
    empty: dict[Path, dict[str, np.ndarray]] = {
        path: {} for path in hollow if path not in filled and path[:-1] not in joined
    }
    return assembled((list(path), values) for path, values in (joined | empty).items())


def _joined(pieces: list[np.ndarray | None], counts: list[int]) -> np.ndarray | None:
    present = [piece for piece in pieces if piece is not None]
    if len({piece.ndim for piece in present}) > 1:
        return None
    shape = sum(counts), *map(max, zip(*(piece.shape[1:] for piece in present), strict=True))
    if math.prod(shape) - sum(piece.size for piece in present) > _MOST_PADDING:
        return None
    whole = np.full(shape, np.nan)
    for piece, end in zip(pieces, np.cumsum(counts), strict=True):
        if piece is not None:
            whole[end - len(piece) : end, *map(slice, piece.shape[1:])] = piece
    return whole
