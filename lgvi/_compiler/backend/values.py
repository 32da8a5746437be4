"""The values of a piece's nodes, in registers, for one turn of its loops."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from ..nodes import Node
from ..operations import PREDICATES
from .access import Access
from .guards import Guard, guards_of
from .instructions import LOGIC, Instructions
from .memory import Memory


class Values:
    """A predicate is an i1 here, and a double in its slot."""

    def __init__(self, code: Instructions, access: Access, memory: Memory) -> None:
        self._code, self._access, self._memory = code, access, memory
        self.numbers: dict[Node, str] = {}
        self._flags: dict[Node, str] = {}
        self._guards: dict[Node, Guard] = {}
        self._waiting: dict[Guard, list[Node]] = defaultdict(list)

    def number(self, node: Node) -> str:
        code = self._code
        if node not in self.numbers:
            if node.value is not None:
                name = code.literal(node.value)
            elif node in self._flags:
                name = code.emit(f"uitofp {code.B} {self._flags[node]} to {code.T}")
            else:
                name = self._access.load(self._memory.place(node))
            self.numbers[node] = name
        return self.numbers[node]

    def flag(self, node: Node) -> str:
        if node not in self._flags:
            self._flags[node] = self._code.operation("ne", [self.number(node), "zeroinitializer"])
        return self._flags[node]

    def compute(self, node: Node) -> None:
        if node.op == "gather":
            value = self._access.gather(node.args[0], node.detail.array)
        elif node.op in ("take", "look_up"):
            value = self._access.look_up(self.number(node.args[0]), node.args[1])
        else:
            flags = len(node.args) if node.op in LOGIC else node.op == "select"
            args = [self.flag(x) if i < flags else self.number(x) for i, x in enumerate(node.args)]
            value = self._code.operation(node.op, args)
        (self._flags if node.op in PREDICATES else self.numbers)[node] = value

    def run(self, nodes: Sequence[Node], deliver: Callable[[Node], None]) -> None:
        """Compute them all, and `deliver` each sum and each value that is stored."""
        self._deliver = deliver
        self._guards = guards_of(nodes, self._is_delivered)
        self._run(nodes, ())

    def _is_delivered(self, node: Node) -> bool:
        return node.op == "sum" or self._memory.is_stored(node)

    def _run(self, nodes: Sequence[Node], guard: Guard) -> None:
        """A node with a deeper guard waits for the first selection that may need it."""
        for node in nodes:
            if (own := self._guards[node]) != guard:
                self._waiting[own[: len(guard) + 1]].append(node)
                continue
            for side in (True, False) if node.op == "select" else ():
                if waiting := self._waiting.pop(inner := (*guard, (node.args[0], side)), None):
                    self._branch(waiting, inner)
            if node.op != "sum":
                self.compute(node)
            if self._is_delivered(node):
                self._deliver(node)

    def _branch(self, nodes: Sequence[Node], guard: Guard) -> None:
        """Run these if any entry of the vector takes the guard's last side."""
        code, (condition, side) = self._code, guard[-1]
        flags = self.flag(condition)
        is_taken = code.any(flags if side else code.operation("not", [flags]))
        name, before = f"side{len(code.lines)}", code.block
        outside = dict(self.numbers), dict(self._flags), dict(self._access.bases)
        code.lines.append(f"br i1 {is_taken}, label %{name}, label %{name}.end")
        code.begin(name)
        self._run(nodes, guard)
        for inner in [x for x in self._waiting if x[: len(guard)] == guard]:
            self._waiting[guard] += self._waiting.pop(inner)  # for a later selection
        inside, last = (self.numbers, self._flags), code.block
        code.lines.append(f"br label %{name}.end")
        code.begin(f"{name}.end")
        self.numbers, self._flags, self._access.bases = outside
        for node in nodes:
            is_flag = node.op in PREDICATES
            if value := inside[is_flag].get(node):
                T, known = (code.B, self._flags) if is_flag else (code.T, self.numbers)
                known[node] = code.emit(f"phi {T} [{value}, %{last}], [zeroinitializer, %{before}]")
