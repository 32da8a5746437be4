"""Emits a graph as the LLVM function `void run(ptr work, ptr rows, ptr print)`.

LLVM's time grows faster than linearly with the length of a function, so the code is cut into
regions, each outlined as a function. Values pass between regions through slots of the array `work`.

With several lanes, each slot holds one double for each, and that many instances of the program run
at once. A loop then continues while any lane needs it, and masks the other lanes' updates.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._memory import format_gigabytes, memory_limit
from .. import eigen
from ..graph import Graph, Loop, Node
from ..limits import TooLargeError
from . import lapack
from .addressing import Simd
from .allocation import Allocator, in_place_updates
from .ir_builder import IRBuilder
from .loop_fusion import Region, can_fuse, count_operations, fuse_loops
from .loop_nests import CodegenContext, RegionEmitter
from .schedule import NodeSchedule, Scope, schedule

# Long regions run a little faster, but a large program cannot afford the time that LLVM takes.
_LONG_REGION, _SHORT_REGION, _LARGE_PROGRAM = 1100, 300, 40_000
_MAX_SLOTS = 2**31  # a gather's table holds them in 32 bits


class IRModule(NamedTuple):
    """The text of an LLVM module, with the sizes of its code and its workspace."""

    text: str
    operations: int
    slots: int  # `work` holds the inputs, the output, the persistent state, and then the rest
    persistent_slots: int  # these must last from one call to the next


def generate(graph: Graph, inputs: list[Node], output: Node, simd: Simd) -> IRModule:
    """Schedule the graph and emit its module. The output must be a "concat" node."""
    return _ModuleEmitter(graph, inputs, output, simd).source()


def _max_region_size(sched: NodeSchedule, scope: Scope) -> int:
    """Choose the size of a scope's regions. Cold code is the first to get short ones."""
    is_cold = scope is None or scope.persistent
    size = sum(map(len, sched.nodes.values())) if is_cold else len(sched.nodes[scope])
    return _SHORT_REGION if size > _LARGE_PROGRAM else _LONG_REGION


class _ModuleEmitter:
    """Emits the regions, and the main function that calls them within its loops."""

    def __init__(self, graph: Graph, inputs: list[Node], output: Node, simd: Simd) -> None:
        self._graph, self._lanes = graph, simd.lanes
        self._schedule = sched = schedule(graph, output)
        self._steps = {
            scope: fuse_loops(nodes, _max_region_size(sched, scope), sched.rematerialized)
            for scope, nodes in sched.nodes.items()
        }

        self._memory = memory = Allocator(graph, sched)
        stateful = [loop for loop in sched.live if loop.persistent]
        state = [loop.variables[i] for loop in stateful for i in sched.live[loop][1:]]
        memory.pin([*inputs, output, *state])
        self._state_size = sum(node.size for node in state)
        self._state_start, self._spare = memory.zero - self._state_size, 0
        for loop in sched.live:
            memory.destinations |= in_place_updates(graph, loop, sched, self._steps, simd.lanes > 1)
        masks = {x: loop.variables[0] for loop in sched.live for x in loop.variables}
        outputs = defaultdict(list)
        for node in (x for nodes in sched.nodes.values() for x in nodes if x.op == "sweep_output"):
            outputs[node.args[0]].append(node)
        self._header = {"declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)": None}
        self._context = CodegenContext(memory, simd, self._header, outputs, masks)

        self._regions: list[Region] = []
        self._last_call = 0
        self._code = IRBuilder(self._header, simd.lanes)
        self._main, self._emit = self._code.lines, self._code.emit
        self._main += ["%cursor = alloca ptr", "store ptr %rows, ptr %cursor"]
        zero = self._address("%work", memory.zero)
        self._main.append(f"store {self._code.T} zeroinitializer, ptr {zero}, align 8")
        self._block(None)

    def _address(self, base: str, slot: int) -> str:
        return self._emit(f"getelementptr double, ptr {base}, i64 {slot * self._lanes}")

    def _slot(self, node: Node) -> int:
        return self._memory.ref(node).offset

    def _call(self, region: Region) -> None:
        """Emit a call of a region, or append a small scalar one to a scalar region just before."""
        before = self._regions[-1] if self._last_call == len(self._main) else None
        is_small = not region.domain and len(region.nodes) < _SHORT_REGION / 2
        if before and not before.domain and is_small:
            before.nodes.extend(region.nodes)
            return
        self._main.append(f"call void @piece{len(self._regions)}(ptr %work)")
        self._regions.append(region)
        self._last_call = len(self._main)

    def _assign(self, values: Mapping[Node, Node], masked: bool) -> None:
        """Copy each value to its loop variable."""
        copies = [self._graph.fresh("copy", x, shape=to.shape) for to, x in values.items()]
        for copy, variable in zip(copies, values, strict=True):
            self._memory.coalesce_copy(copy, variable, masked)
        for step in fuse_loops(copies, _SHORT_REGION, set())[::-1]:
            self._call(step)  # type: ignore[arg-type]

    def _block(self, scope: Scope) -> None:
        for step in self._steps[scope]:
            if isinstance(step, Region):
                self._call(Region(step.domain, list(step.nodes)))
            elif step.op == "loop":
                self._loop(self._graph.loops[step], scope, f"loop{step.index}")
            elif step.op == "print":
                self._print(self._slot(step.args[0]), f"print{step.index}")
            elif step.op == "swap":
                self._swap_state(self._slot(step.args[0]), f"exchange{step.index}")
            elif step.op == "inverse":
                self._invert(step)
            else:
                self._eigh(step)

    def _loop(self, loop: Loop, scope: Scope, name: str) -> None:
        flag, entry = loop.variables[0], loop.starts[0]
        live = [i for i in self._schedule.live[loop][1:] if loop.variables[i] is not loop.input_row]
        if self._lanes > 1 and scope:
            entry = self._graph.fresh("and", scope.variables[0], entry)
            self._call(Region((), [entry]))
        starts = {} if loop.persistent else {loop.variables[i]: loop.starts[i] for i in live}
        self._assign(starts | {flag: entry}, masked=False)

        self._main += [f"br label %{name}.test", f"{name}.test:"]
        more = self._any(self._slot(flag))
        self._main += [f"br i1 {more}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        if source := loop.input_row:
            self._copy(source, self._address_of(source), self._advance_cursor(source))
        self._block(loop)
        for row in loop.output_row:
            self._copy(row, self._advance_cursor(row), self._address_of(row))
        updates = {loop.variables[i]: loop.updates[i] for i in live}
        done = self._memory.destinations
        self._assign({to: x for to, x in updates.items() if done.get(x) is not to}, masked=True)
        self._assign({flag: loop.updates[0]}, masked=True)  # last, as it is the others' mask
        self._main += [f"br label %{name}.test", f"{name}.end:"]

    def _print(self, first: int, name: str) -> None:
        """Emit a call back to Python if any lane's guard, in the table's first slot, holds."""
        wanted = self._any(first)
        self._main += [f"br i1 {wanted}, label %{name}, label %{name}.end", f"{name}:"]
        self._main += [f"call void %print(i64 {first})", f"br label %{name}.end", f"{name}.end:"]

    def _swap_state(self, flag: int, name: str) -> None:
        """Swap the persistent state with its spare copy, in the lanes where the flag holds."""
        if not self._state_size:
            return
        self._spare = self._spare or self._memory.reserve(self._state_size)
        kind, mask = self._code.T, self._load_flags(flag)
        starts = [self._address("%work", slot) for slot in (self._state_start, self._spare)]
        wanted = self._any(flag)
        self._main += [f"br i1 {wanted}, label %{name}, label %{name}.end", f"{name}:"]
        self._main += [f"br label %{name}.slot", f"{name}.slot:"]
        i = self._emit(f"phi i64 [0, %{name}], [%{name}.next, %{name}.slot]")
        places = [self._emit(f"getelementptr double, ptr {x}, i64 {i}") for x in starts]
        values = [self._emit(f"load {kind}, ptr {place}, align 8") for place in places]
        for place, own, other in zip(places, values, values[::-1], strict=True):
            new = self._code.select(mask, other, own)
            self._main.append(f"store {kind} {new}, ptr {place}, align 8")
        self._main.append(f"%{name}.next = add i64 {i}, {self._lanes}")
        more = self._emit(f"icmp ult i64 %{name}.next, {self._state_size * self._lanes}")
        self._main += [f"br i1 {more}, label %{name}.slot, label %{name}.end", f"{name}.end:"]

    def _eigh(self, node: Node) -> None:
        order = eigen.matrix_order(node)
        self._header |= dict.fromkeys(lapack.eigh_routine(node.op, order, self._lanes))
        self._for_each_lane(f"{node.op}{order}", node)

    def _invert(self, node: Node) -> None:
        order = node.shape[0]
        self._header |= dict.fromkeys(lapack.inverse_routine(order, self._lanes))
        scratch = self._memory.reserve(-(-lapack.scratch_size(order) // self._lanes))
        self._for_each_lane(f"inverse{order}", node, self._address("%work", scratch))

    def _for_each_lane(self, routine: str, node: Node, *others: str) -> None:
        """Call a routine once for each lane, on the node's argument and its result."""
        starts = [self._address_of(part) for part in (node.args[0], node)]
        for lane in range(self._lanes):
            own = [self._emit(f"getelementptr double, ptr {x}, i64 {lane}") for x in starts]
            arguments = ", ".join(f"ptr {x}" for x in (*own, *others))
            self._main.append(f"call void @{routine}({arguments})")

    def _load_flags(self, slot: int) -> str:
        value = self._emit(f"load {self._code.T}, ptr {self._address('%work', slot)}, align 8")
        return self._code.operation("ne", [value, "zeroinitializer"])

    def _any(self, slot: int) -> str:
        return self._code.any(self._load_flags(slot))

    def _address_of(self, node: Node) -> str:
        return self._address("%work", self._slot(node))

    def _advance_cursor(self, node: Node) -> str:
        """Return the current address in the table of rows, and move past the node's size."""
        place = self._emit("load ptr, ptr %cursor")
        self._main.append(f"store ptr {self._address(place, node.size)}, ptr %cursor")
        return place

    def _copy(self, node: Node, target: str, source: str) -> None:
        arguments = f"ptr {target}, ptr {source}, i64 {8 * self._lanes * node.size}, i1 false"
        self._main.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def _allocate_live_outs(self) -> None:
        """Allocate every value that is used outside its own region, so that it is stored."""
        for region in self._regions:
            own = set(region.nodes)
            for node in region.nodes:
                for arg in node.args:
                    if arg.value is None and not (arg in own and can_fuse(node, arg)):
                        self._memory.ref(arg)
        size, limit = 8 * self._lanes * self._memory.size, min(memory_limit() // 2, 8 * _MAX_SLOTS)
        if size > limit:
            needed, allowed = format_gigabytes(size), format_gigabytes(limit)
            raise TooLargeError(f"arrays of {needed} (its limit here is {allowed})")

    def source(self) -> IRModule:
        self._allocate_live_outs()
        lines = []
        for i, region in enumerate(self._regions):
            lines.append(f"define internal void @piece{i}(ptr %work) #0 {{")
            lines += [*RegionEmitter(region, self._context).lines(), "ret void", "}"]
        lines.append("define void @run(ptr %work, ptr %rows, ptr %print) #0 {")
        lines += [*self._main, "ret void", "}", "attributes #0 = { noinline nounwind }"]
        lines += map(_emit_table, self._memory.tables, self._memory.tables.values())
        operations = sum(count_operations(x) for region in self._regions for x in region.nodes)
        text = "\n".join([*self._header, *lines])
        return IRModule(text, operations, self._memory.size, self._state_size)


def _emit_table(name: str, values: np.ndarray) -> str:
    """Emit a constant table as a string of bytes, which LLVM parses far faster than numbers."""
    text = values.tobytes().hex("\\")
    return f'{name} = private constant [{values.nbytes} x i8] c"\\{text}", align 32'
