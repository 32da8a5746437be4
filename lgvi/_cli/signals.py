"""Signal handling, by which Ctrl-C, SIGTERM and a closed terminal all end a command cleanly."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from .._waiting import is_in_long_task

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def _signal_handler(handler: Callable[[], None]) -> Iterator[None]:
    """Install the handler for all termination signals, for the duration of the block.

    A signal that the parent process ignored, as `nohup` does, stays ignored. Outside the main
    thread nothing is installed.
    """
    is_main = threading.current_thread() is threading.main_thread()
    available = [getattr(signal, name) for name in _SIGNALS if is_main and hasattr(signal, name)]
    handled = [n for n in available if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, lambda *_: handler()) for number in handled}
    try:
        yield
    finally:
        for number, original in previous.items():
            signal.signal(number, original)


def raise_on_signals() -> AbstractContextManager[None]:
    """Return a context manager in which any termination signal raises `KeyboardInterrupt`.

    The stack then unwinds, which releases locks and removes temporary files.
    """

    def interrupt() -> None:
        raise KeyboardInterrupt

    return _signal_handler(interrupt)


@contextmanager
def defer_signals() -> Iterator[threading.Event]:
    """Return a context manager in which a termination signal sets the event that it yields.

    The work polls the event at points where it can be saved. Only a blocking wait, as for the
    compiler, is broken off at once with `KeyboardInterrupt`.
    """
    interrupted = threading.Event()

    def request() -> None:
        is_first = not interrupted.is_set()
        interrupted.set()
        if is_first and is_in_long_task():
            raise KeyboardInterrupt

    with _signal_handler(request):
        yield interrupted
