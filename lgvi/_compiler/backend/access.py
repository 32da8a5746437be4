"""Loads and stores within a nest of loops."""

from typing import NamedTuple

import numpy as np

from ..nodes import Node
from ..places import Index
from .instructions import Instructions, vector_type
from .memory import WORK, Memory, Place


class Simd(NamedTuple):
    """LLVM splits vectors to suit the processor, so any sizes are correct."""

    lanes: int  # how many times the program runs at once
    width: int  # how many entries of an array go at once, where it runs only once


class Access:
    """A vector holds either the lanes of one entry, or the next few entries along the last axis."""

    def __init__(self, code: Instructions, memory: Memory, lanes: int, rank: int) -> None:
        self._code, self._emit, self._memory = code, code.emit, memory
        self._lanes, self._step = lanes, code.width // lanes
        self.indices = [f"%i{axis}" for axis in range(rank)]
        self.bases: dict[tuple[str, Index], str] = {}  # those that the code so far has computed

    def addresses(self, place: Place, kind: str = "double") -> list[str]:
        """One where a whole vector lies, or one value for all of it; or else one for each entry."""
        memory, offset, strides = place
        scale, stride = self._lanes if memory == WORK else 1, strides[-1] if strides else 0
        if (memory, strides) not in self.bases:
            base = memory
            for index, pace in zip(self.indices[::-1], strides[::-1], strict=False):
                if pace:
                    base = self._moved(base, self._emit(f"mul i64 {index}, {pace * scale}"), kind)
            self.bases[memory, strides] = base
        is_one = stride == 0 or (stride == 1 and kind == "double")
        slots = [offset + i * stride for i in range(1 if is_one else self._step)]
        return [self._moved(self.bases[memory, strides], slot * scale, kind) for slot in slots]

    def _moved(self, address: str, count: int | str, kind: str = "double") -> str:
        return self._emit(f"getelementptr {kind}, ptr {address}, i64 {count}")

    def load(self, place: Place) -> str:
        addresses, code = self.addresses(place), self._code
        is_whole = place.strides[-1:] == (1,) if self._step > 1 else place.memory == WORK
        if is_whole:
            return self._emit(f"load {code.T}, ptr {addresses[0]}, align 8")
        scalars = [self._emit(f"load double, ptr {address}") for address in addresses]
        return code.joined(scalars) if len(scalars) > 1 else code.splat(*scalars)

    def store(self, place: Place, value: str, is_blend: bool = False) -> None:
        """A blend is volatile, or LLVM makes it a masked store, which AMD's processors crawl at."""
        addresses, code = self.addresses(place), self._code
        T, values = (code.T, [value]) if len(addresses) == 1 else ("double", code.split(value))
        for value, address in zip(values, addresses, strict=True):
            code.lines.append(f"store {'volatile ' * is_blend}{T} {value}, ptr {address}, align 8")

    def gather(self, source: Node, positions: np.ndarray) -> str:
        """By a table of slots."""
        (memory, offset, strides), T = self._memory.place(source), vector_type(self._lanes)
        assert memory == WORK  # what is known has been gathered already
        coordinates = np.unravel_index(np.maximum(positions, 0), source.shape)
        slots = offset + np.tensordot(strides, coordinates, 1)
        table = np.ascontiguousarray(np.where(positions < 0, self._memory.zero, slots), np.int32)
        place = Place(self._memory.table(table), 0, tuple(n // 4 for n in table.strides))
        entries = []
        for address in self.addresses(place, "i32"):
            slot = self._emit(f"zext i32 {self._emit(f'load i32, ptr {address}')} to i64")
            entries.append(self._emit(f"load {T}, ptr {self._moved(WORK, slot, T)}, align 8"))
        return self._code.joined(entries) if self._step > 1 else entries[0]

    def look_up(self, positions: str, table: Node) -> str:
        """A position is clamped, NaN included, so that no input can read outside the table."""
        (memory, offset, (stride,)), entries = self._memory.place(table), []
        size = len(table.args) if table.op == "table" else table.size
        scale = self._lanes if memory == WORK else 1
        for lane, x in enumerate(self._code.split(positions)):
            for comparison, end in (("ogt", "0.0"), ("olt", f"{size - 1}.0")):
                inside = self._emit(f"fcmp {comparison} double {x}, {end}")
                x = self._emit(f"select i1 {inside}, double {x}, double {end}")
            start = self._moved(memory, offset * scale + lane % scale)
            index = self._emit(f"fptosi double {x} to i64")
            address = self._moved(start, self._emit(f"mul i64 {index}, {stride * scale}"))
            entries.append(self._emit(f"load double, ptr {address}"))
        return self._code.joined(entries)
