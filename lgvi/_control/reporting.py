"""Shows how an optimisation goes, and hears whether the user wants it stopped."""

import signal
import threading
import time
from typing import Self

from .._runs.progress import new_bar
from .._waiting import LONG_SECONDS, log_status


class Report:
    """A bar if one is wanted, or else a line now and then.

    Within it a first Ctrl-C is only noted, as it would be lost in CasADi, and the plan with it.
    """

    def __init__(self, has_bar: bool) -> None:
        self._bar = new_bar("iterations") if has_bar else None
        self.iterations, self._opened, self._due = 0, time.monotonic(), LONG_SECONDS
        self.is_interrupted = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._note)
        return self

    def _note(self, *_: object) -> None:
        self.is_interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def __exit__(self, *_: object) -> None:
        if signal.getsignal(signal.SIGINT) == self._note:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()

    def update(self, attempt: str, cost: float, violation: float, is_iteration: bool) -> None:
        self.iterations += is_iteration
        state = f"{attempt}, cost {cost:.8g}, violation {violation:.1e}"
        if self._bar is not None:
            self._bar.set_description_str(state, refresh=False)
            self._bar.update(self.iterations - self._bar.n)
        elif (seconds := time.monotonic() - self._opened) > self._due:
            self._due = min(2 * seconds, seconds + 60)
            log_status(f"optimising: iteration {self.iterations}, {state}")
