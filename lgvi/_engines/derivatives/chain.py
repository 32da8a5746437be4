"""The machine code of a system's links. Each part is compiled when it is first asked for."""

import threading
from functools import lru_cache
from typing import Literal, NamedTuple

from ..._compiler import CompiledFunction, CompiledScan, UnsupportedError
from ..._errors import InputError
from ..._tracing.memory import afresh
from ..._trees import Layout
from ..._waiting import patiently, waiting
from ..system import has_changed
from .links import Links, Varied

Kind = Literal["values", "tangents", "cotangents"]
_COMPILING = threading.RLock()  # so that threads wait for one compilation, not each make its own


class Programs(NamedTuple):
    start: CompiledFunction
    links: CompiledScan


class Chain:
    def __init__(self, points: Layout) -> None:
        with afresh():
            self.links = Links(points)
        self._made: dict[tuple[Kind, Varied], Programs | str] = {}

    def code(self, kind: Kind, varied: Varied = ()) -> Programs | str:
        """Or else what the compiler lacks."""
        if (kind, varied) not in self._made:
            with _COMPILING:
                if (kind, varied) not in self._made:
                    self._made[kind, varied] = self._compiled(kind, varied)
        return self._made[kind, varied]

    def require_current(self) -> None:
        """A derivative is derived when it is needed, and must be that of the code that ran."""
        if has_changed(self.links.example.system):
            raise InputError(
                "The code of the model or of a force has changed since these steps were traced, so "
                "they cannot be differentiated. Trace them anew, or pass engine='jax'."
            )

    def _compiled(self, kind: Kind, varied: Varied) -> Programs | str:
        if kind != "values":
            self.require_current()
        what = "the step" if kind == "values" else "the derivative of the step"
        with waiting(f"deriving {what}"), afresh():
            start, links = getattr(self.links, kind)(varied)
        try:
            return patiently(
                f"compiling {what} for the native engine",
                lambda: Programs(CompiledFunction(start), CompiledScan(links)),
            )
        except UnsupportedError as error:
            return str(error)


chain_for = lru_cache(maxsize=32)(Chain)
