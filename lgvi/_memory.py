"""Finds how much memory this process may use, and pauses the garbage collector."""

import contextlib
import gc
import os
from collections.abc import Iterator
from pathlib import Path

_DEFAULT_BYTES = 2**34  # where the system does not say
_CGROUP_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the least of the machine's memory, its container's and `ulimit`'s, in bytes."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        limits = [_DEFAULT_BYTES]
    for path in _CGROUP_LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def format_gigabytes(size: float) -> str:
    """Format a number of bytes for a message, as in "1.5 GB"."""
    return f"{size / 1e9:,.1f} GB"


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Disable the garbage collector around work that makes many long-lived objects.

    The collector would otherwise search them again and again.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
