"""What the compiler refuses."""

from .._memory import memory_limit

_BYTES_PER_NODE = 1500  # with what LLVM needs for it
MAX_NODES = min(8_000_000, memory_limit() // _BYTES_PER_NODE)  # minutes of compilation
MAX_ENTRIES = 2**25  # of an array of indices, or of a matrix whose pattern is worked out


class UnsupportedError(Exception):
    """The function needs something that this compiler lacks."""


class TooLargeError(UnsupportedError):
    """The program would not fit."""


def require_room(nodes: float, room: int = 0) -> None:
    if nodes > (room := room or MAX_NODES):
        raise TooLargeError(f"{nodes:,.0f} separate operations or more (its limit is {room:,})")


def require_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise TooLargeError(f"a matrix of {count:,} entries (its limit is {MAX_ENTRIES:,})")
