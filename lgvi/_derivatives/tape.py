"""Runs a chain's machine code along a whole journey, on NumPy arrays.

The substeps go in blocks of about the square root of their number. The values leave a mark at the
start of each block, from which the cotangents record that block again, last block first.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._compiler import CompiledScan
from .._stepping.flow import Journey
from .._waiting import run_interruptibly
from .programs import Chain, Kind, Programs
from .substeps import Varied

_CACHED = 2**17  # doubles in a block's records, below which a shorter block saves nothing


class Tape:
    """x is a flat point, and y is the part of it that varies."""

    def __init__(self, chain: Chain, journey: Journey) -> None:
        self.chain, self.journey, links = chain, journey, chain.links
        self._total, self._width = journey.steps * links.substeps, links.states.size
        self._length = max(math.isqrt(self._total), _CACHED // links.records.size, 1)
        self.marks_shape = max(self._total - 1, 0) // self._length, links.carries.size

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The saved states, of which q and p are NaN from a failure on; and the marks."""
        states, marks = self._unknown(), np.zeros(self.marks_shape)  # a zero mark has failed
        states[: self._at_start], carry = x[: self._width], self._code("values").start(x)
        for i, (_, last, rows) in enumerate(self._blocks()):
            marks[i - 1 : i] = carry
            found = self._code("values").links.table(rows.stop - rows.start + 1)
            found[:-1, 0], found[-1, 0] = self._saved[rows], last
            carry = self._march(x, carry, found)
            states[rows] = np.where(found[:-1, -1:], found[:-1, 1 : 1 + self._width], np.nan)
            if not found[-1, -1]:
                states[:, 0] = x[0] + self.journey.saved * x[self._width]
                break
        return states, marks

    def tangents(self, varied: Varied, x: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Of the saved states, for each row of changes in y."""
        (start, links), results = self._code("tangents", varied), self._unknown(len(changes))
        constants, carry = [np.append(x, dy) for dy in changes], self._code("values").start(x)
        now, (room, spare) = list(map(start, constants)), self._room(links)
        for result, change in zip(results, now, strict=True):
            result[: self._at_start] = change[: self._width]
        for first, last, rows in self._blocks():
            table = room[: last - first]
            carry, solved = self._record(x, carry, first, table, spare)
            places = self._saved[rows] - first - 1
            places = places[places < solved]
            for k, result in enumerate(results):
                now[k] = links(constants[k], now[k], table[:solved])
                result[rows.start : rows.start + len(places)] = table[places, links.given :]
            if solved < len(table):
                break
        return results

    def cotangents(
        self, varied: Varied, x: np.ndarray, marks: np.ndarray, weights: np.ndarray, size: int
    ) -> np.ndarray:
        """Of y, which has this size, for each set of weights on the saved states."""
        start, links = self._code("cotangents", varied)
        sums = np.zeros((len(weights), self.chain.links.links.size + size))
        room, spare = self._room(links)
        given = room[:, links.given - self._width : links.given]
        given[:] = 0
        for i, (first, last, rows) in reversed(list(enumerate(self._blocks()))):
            carry = marks[i - 1] if i else self._code("values").start(x)
            table, places = room[: last - first], last - self._saved[rows]
            if self._record(x, carry, first, table[::-1], spare)[1] < len(table):
                return np.full((len(weights), size), np.nan)
            for k, weight in enumerate(weights):
                given[places] = weight[rows]
                sums[k] = links(x, sums[k], table)
            given[places] = 0
        sums[:, : self._width] += weights[:, : self._at_start].sum(axis=1)
        return np.reshape([start(np.append(x, own)) for own in sums], (len(weights), size))

    @cached_property
    def _saved(self) -> np.ndarray:
        """In substeps."""
        return self.journey.saved * self.chain.links.substeps

    @property
    def _at_start(self) -> int:
        """How many of the saved states are the start itself."""
        return int(self._saved[0] == 0)

    def _blocks(self) -> Iterator[tuple[int, int, slice]]:
        """The substeps done before each and after it, and the saved states that it gives."""
        for first in range(0, self._total, self._length):
            last = min(first + self._length, self._total)
            yield first, last, slice(*self._saved.searchsorted([first, last], "right"))

    def _code(self, kind: Kind, varied: Varied = ()) -> Programs:
        code = self.chain.code(kind, varied)
        assert isinstance(code, Programs)
        return code

    def _unknown(self, *leading: int) -> np.ndarray:
        return np.full((*leading, len(self._saved), self._width), np.nan)

    def _march(self, x: np.ndarray, carry: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Give the last carry. A row has a stop; then the link, root and whether all was solved."""
        links = self._code("values").links
        if self.chain.links.example.system.behaviour.may_hang:
            return run_interruptibly("waiting for a step", lambda: links(x, carry, table))
        return links(x, carry, table)

    def _room(self, links: CompiledScan) -> tuple[np.ndarray, np.ndarray]:
        """A table for a block of these links, and one for its values. New memory is slow."""
        rows = min(self._length, self._total)
        return links.table(rows), self._code("values").links.table(rows)

    def _record(
        self, x: np.ndarray, carry: np.ndarray, first: int, table: np.ndarray, spare: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Write each substep's record. Give the last carry, and how many of them were solved."""
        found, link = spare[: len(table)], carry[self.chain.links.link_in_carry]
        size, last = len(link), self.chain.links.records.size - 1
        table[:, last] = np.arange(first, first + len(table))
        found[:, 0] = table[:, last] + 1
        carry = self._march(x, carry, found)
        table[0, :size], table[1:, :size] = link, found[:-1, 1 : 1 + size]
        table[:, size:last] = found[:, 1 + size : -1]
        return carry, int(np.count_nonzero(found[:, -1]))
