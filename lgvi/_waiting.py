"""A long wait says what it is for, and a signal can end it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

import jax

Result = TypeVar("Result")

LONG_SECONDS = 4.0
_BRIEF_SECONDS = 0.5  # a wait that ends sooner is not worth a line, and a pause ends no spell
_POLL_SECONDS = 0.1  # on Windows no signal breaks a wait for a lock

_log = logging.getLogger("lgvi")


def say(text: str) -> None:
    """To standard error, unless the program has set up logging to do otherwise."""
    _log.warning("lgvi: %s", text)


class _Spell:
    """Waits that follow each other, which feel like one. A single thread speaks for them all."""

    def __init__(self) -> None:
        self.open: dict[object, tuple[str, float, int]] = {}  # each one's purpose, start and thread
        self._lock, self._watcher = threading.Lock(), threading.Thread()
        self._last_ended = 0.0

    def enter(self, purpose: str) -> object:
        with self._lock:
            self.open[ticket := object()] = purpose, time.monotonic(), threading.get_ident()
            if not self._watcher.is_alive():
                self._watcher = threading.Thread(target=self._watch, name="lgvi", daemon=True)
                self._watcher.start()
        return ticket

    def leave(self, ticket: object) -> None:
        self._last_ended = time.monotonic()
        del self.open[ticket]

    def _watch(self) -> None:
        began, said = time.monotonic(), set()
        while True:
            time.sleep(_POLL_SECONDS)
            now, waits = time.monotonic(), list(self.open.values())
            if not waits and now - self._last_ended > _BRIEF_SECONDS:
                with self._lock:
                    if not self.open:
                        self._watcher = threading.Thread()
                        return
            ripe = [purpose for purpose, since, _ in waits if now - since > _BRIEF_SECONDS]
            if ripe and now - began > LONG_SECONDS and ripe[-1] not in said:
                said.add(ripe[-1])
                say(f"{ripe[-1]} ...")


_spell = _Spell()


@contextmanager
def long_task(purpose: str) -> Iterator[None]:
    """Around work that may be long, and that can be dropped at any point with nothing lost."""
    ticket = _spell.enter(purpose)
    try:
        yield
    finally:
        _spell.leave(ticket)


def is_waiting() -> bool:
    """Whether this thread is."""
    return any(thread == threading.get_ident() for *_, thread in list(_spell.open.values()))


def run_interruptibly(purpose: str, work: Callable[[], Result]) -> Result:
    """For work in machine code, during which Python would hear no signal.

    It goes to another thread, so it must trace no user's code: JAX's settings are by thread.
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
