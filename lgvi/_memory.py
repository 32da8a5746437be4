"""How much memory this process can count on, and when to look for garbage in it."""

import contextlib
import gc
import os
from collections.abc import Iterator
from pathlib import Path

_ASSUMED = 2**34  # where the system does not say
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """In bytes: the least of the machine's, its container's, and what `ulimit` allows."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        limits = [_ASSUMED]
    for path in _CONTAINER:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Around work that makes many lasting objects, which it would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
