"""Shows how an optimisation goes: each iteration if that is wanted, or else a line now and then."""

import time
from typing import Self

from .._runs.progress import new_bar
from .._waiting import LONG_SECONDS, say


class Report:
    def __init__(self, has_bar: bool) -> None:
        self._bar = new_bar("iterations") if has_bar else None
        self.iterations, self._opened, self._due = 0, time.monotonic(), LONG_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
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
            say(f"optimising: iteration {self.iterations}, {state}")
