"""Complex numbers that stand for scalars whose values are not known, and a count of them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import graph

_BUCKET_BITS = 26  # a value counts as seen if its bucket is taken, which errs on the low side
_MISSED = 1.15  # the graph of a step has at least about this many nodes for each one counted
_PART = 2**16  # values at a time, so that a large array is given up before it fills the memory
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def is_tag(x: np.ndarray) -> np.ndarray:
    return np.imag(x) != 0


def _hashed(x: np.ndarray) -> np.ndarray:
    """By way of singles, so that the order of a sum or a product hardly matters."""
    bits = np.ascontiguousarray(x + 0j, np.complex64).view(np.uint64) * _SCRAMBLE
    return (bits ^ (bits >> np.uint64(32))) * _SCRAMBLE


def mixed(salt: int, *args: np.ndarray) -> np.ndarray:
    """The tag of some function of these values. If they are constants, it is taken to be zero."""
    bits = np.full(args[0].shape, salt, np.uint64)
    for x in args:
        bits = (bits ^ _hashed(x)) * _SCRAMBLE
    halves = bits.view(np.uint32).reshape(-1, 2) / 2**32
    return (halves[:, 0] + 1j * halves[:, 1]) * np.any([is_tag(x) for x in args], axis=0)


class Tags:
    """Makes tags, the same ones each time, and keeps no count."""

    total = 0.0

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)

    def add(self, nodes: float) -> None:
        """Take note of so many more nodes."""

    def count(self, values: np.ndarray) -> None:
        """Take note of those that are new."""

    def count_sums(self, results: np.ndarray, costs: np.ndarray) -> None:
        """Take note of what each sum takes, if it is new and not a constant."""

    def fresh(self, shape: tuple[int, ...], counted: bool = True) -> np.ndarray:
        return self._random.random((math.prod(shape), 2)).view(complex).reshape(shape)

    def pointwise(
        self, function: Callable[..., np.ndarray], args: Sequence[np.ndarray]
    ) -> np.ndarray:
        args = np.broadcast_arrays(*args)
        result = np.empty(args[0].size, complex)
        for first in range(0, result.size, _PART):
            part = slice(first, first + _PART)
            values = function(*(x.flat[part].astype(complex) for x in args))
            result[part] = np.where(np.isfinite(values), values, 0)  # or it would spread to all
            self.count(result[part])
        return result.reshape(args[0].shape)


class Tally(Tags):
    """Counts distinct values. It raises as soon as a graph could not hold them."""

    def __init__(self) -> None:
        super().__init__()
        self._seen = np.zeros(2**_BUCKET_BITS, bool)

    def add(self, nodes: float) -> None:
        self.total += nodes
        graph.require_room(self.total * _MISSED)

    def count(self, values: np.ndarray) -> None:
        flat = values.ravel()
        for first in range(0, flat.size, _PART):
            self.add(len(self._new(flat[first : first + _PART])))

    def count_sums(self, results: np.ndarray, costs: np.ndarray) -> None:
        new = self._new(np.ravel(results))
        self.add(float(np.ravel(np.maximum(costs, 0) * is_tag(results))[new].sum(dtype=float)))

    def fresh(self, shape: tuple[int, ...], counted: bool = True) -> np.ndarray:
        self.add(counted * math.prod(shape))
        self._new((tags := super().fresh(shape)).ravel())
        return tags

    def _new(self, values: np.ndarray) -> np.ndarray:
        """Where each value that had not been seen first comes."""
        buckets = (_hashed(values) >> np.uint64(64 - _BUCKET_BITS)).astype(np.intp)
        unseen = np.flatnonzero(~self._seen[buckets])
        self._seen[buckets] = True
        return unseen[np.unique(buckets[unseen], return_index=True)[1]]
