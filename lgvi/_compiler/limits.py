"""The compiler's limits on size, and the errors with which it refuses a program."""

from .._memory import memory_limit

_BYTES_PER_NODE = 1500  # including what LLVM needs for it
MAX_NODES = min(8_000_000, memory_limit() // _BYTES_PER_NODE)  # minutes of compilation
MAX_ENTRIES = 2**25  # in an array of indices, or in a matrix whose pattern is computed


class UnsupportedError(Exception):
    """The function needs something that this compiler lacks."""


class TooLargeError(UnsupportedError):
    """The program exceeds a limit on its size or its memory."""


def check_nodes(nodes: float, limit: int = 0) -> None:
    if nodes > (limit := limit or MAX_NODES):
        raise TooLargeError(f"{nodes:,.0f} separate operations or more (its limit is {limit:,})")


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise TooLargeError(f"a matrix of {count:,} entries (its limit is {MAX_ENTRIES:,})")
