"""Tells the user what a long wait is for, and keeps the wait interruptible by a signal."""

import logging
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, TypeVar

import jax

if TYPE_CHECKING:
    from _typeshed import TraceFunction

Result = TypeVar("Result")

LONG_SECONDS = 4.0
_BRIEF_SECONDS = 0.5  # a shorter task is not reported, and a shorter gap joins two waits
_POLL_SECONDS = 0.1  # on Windows no signal breaks a wait for a lock

_log = logging.getLogger("lgvi")


def log_status(text: str) -> None:
    """Log a message, which goes to standard error unless the program has configured logging."""
    _log.warning("lgvi: %s", text)


class _TaskMonitor:
    """The tasks under way, and one thread that reports them once the user has waited long.

    Tasks that follow each other closely count as one wait.
    """

    def __init__(self) -> None:
        self.tasks: dict[object, tuple[str, float, int]] = {}  # purpose, start time and thread
        self._lock, self._watcher = threading.Lock(), threading.Thread()
        self._last_ended = 0.0

    @contextmanager
    def long_task(self, purpose: str) -> Iterator[None]:
        """Mark work that may be long, and that can be abandoned at any point with nothing lost.

        If the wait grows long, its purpose is logged.
        """
        with self._lock:
            self.tasks[token := object()] = purpose, time.monotonic(), threading.get_ident()
            if not self._watcher.is_alive():
                self._watcher = threading.Thread(target=self._watch, name="lgvi", daemon=True)
                self._watcher.start()
        try:
            yield
        finally:
            self._last_ended = time.monotonic()
            del self.tasks[token]

    def _watch(self) -> None:
        """Report each slow task's purpose once, until no task has run for a while."""
        began, reported = time.monotonic(), set()
        while True:
            time.sleep(_POLL_SECONDS)
            now, running = time.monotonic(), list(self.tasks.values())
            if not running and now - self._last_ended > _BRIEF_SECONDS:
                with self._lock:
                    if not self.tasks:
                        self._watcher = threading.Thread()
                        return
            slow = [purpose for purpose, since, _ in running if now - since > _BRIEF_SECONDS]
            if slow and now - began > LONG_SECONDS and slow[-1] not in reported:
                reported.add(slow[-1])
                log_status(f"{slow[-1]} ...")


_monitor = _TaskMonitor()
long_task = _monitor.long_task


def is_in_long_task() -> bool:
    """Return whether this thread is within a `long_task`."""
    return any(thread == threading.get_ident() for *_, thread in list(_monitor.tasks.values()))


def run_interruptibly(purpose: str, work: Callable[[], Result]) -> Result:
    """Return `work()`, run in another thread so that the main one can handle Ctrl-C.

    This is for work in machine code, during which Python handles no signal. It must trace no user's
    code, since JAX's settings are local to a thread.
    """
    with long_task(purpose):
        if threading.current_thread() is not threading.main_thread():
            return work()
        future: Future[Result] = Future()

        def run() -> None:
            try:
                with jax.enable_x64(True):
                    future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, name="lgvi", daemon=True).start()
        while not wait([future], _POLL_SECONDS).done:
            pass
        return future.result()


def keeps_interrupts(callback: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a callback from XLA, so that Ctrl-C or an exit within it reaches the caller as itself.

    XLA turns any exception into an error that quotes it, which `except Exception` would swallow.
    """

    def call(*operands: object) -> Result:
        try:
            return callback(*operands)
        except (KeyboardInterrupt, SystemExit) as interrupt:
            _replace_next_xla_error(interrupt)
            raise

    return call


def _replace_next_xla_error(interrupt: BaseException) -> None:
    """Raise the interrupt in the first frame of this thread that XLA's error reaches.

    No code of lgvi's lies between a jitted function and its caller, so only a trace function can
    act there. Python removes a trace function once it has raised.
    """
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]

    def on_event(_: FrameType, event: str, details: tuple[object, ...]) -> "TraceFunction":
        if event == "exception" and type(interrupt).__name__ in str(details[1]):
            for frame in frames:
                frame.f_trace = None
            raise interrupt from None
        return on_event

    for frame in frames:
        frame.f_trace = on_event
    sys.settrace(lambda *_: None)
