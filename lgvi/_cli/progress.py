"""A progress bar on standard error, where that is a terminal."""

import shutil
import sys
import time
from datetime import timedelta

_WIDTH = 24
_REDRAW_SECONDS = 0.1


class Progress:
    def __init__(self) -> None:
        self._visible = sys.stderr.isatty()
        self._first: tuple[float, float] | None = None
        self._drawn, self._length = 0.0, 0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.say("")

    def say(self, text: str) -> None:
        if self._visible:
            text = text[: shutil.get_terminal_size().columns - 1]
            print(f"\r{text.ljust(self._length)}\r", end="", file=sys.stderr, flush=True)
            self._length = len(text)

    def update(self, fraction: float, detail: str) -> None:
        now = time.monotonic()
        began, start = self._first = self._first or (now, fraction)
        if now - self._drawn < _REDRAW_SECONDS:
            return
        self._drawn = now
        if fraction > start:
            seconds = min((now - began) * (1 - fraction) / (fraction - start), 1e9)
            detail += f", {timedelta(seconds=round(seconds))} left"
        self.say(f"[{'#' * round(fraction * _WIDTH):-<{_WIDTH}}] {fraction:4.0%}  {detail}")
