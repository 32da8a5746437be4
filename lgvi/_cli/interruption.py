"""Ctrl-C, a scheduler's SIGTERM and a closed terminal all end a command in the same tidy way."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from .._waiting import is_waiting

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def _handled(handler: Callable[[], None]) -> Iterator[None]:
    """A signal that the parent had ignored, as `nohup` does, stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in _NAMES if is_main and hasattr(signal, name)]
    heeded = [number for number in known if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    earlier = {number: signal.signal(number, lambda *_: handler()) for number in heeded}
    try:
        yield
    finally:
        for number, restored in earlier.items():
            signal.signal(number, restored)


def signals_interrupt() -> AbstractContextManager[None]:
    """Each raises `KeyboardInterrupt`, so that locks and drafts are cleared away."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    return _handled(interrupt)


@contextmanager
def interruption() -> Iterator[threading.Event]:
    """Each is a request, for work to heed where it can be saved. Only a wait is broken off."""
    interrupted = threading.Event()

    def request() -> None:
        is_first = not interrupted.is_set()
        interrupted.set()
        if is_first and is_waiting():
            raise KeyboardInterrupt

    with _handled(request):
        yield interrupted
