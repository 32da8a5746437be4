"""The machine code of a system's links. Each part is compiled when it is first asked for."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple

from .._compiler import CompiledFunction, CompiledScan, UnsupportedError
from .._errors import InputError
from .._solver.system import has_changed
from .._tracing.memoization import tracing_user_code
from .._trees import Layout
from .._waiting import long_task, run_interruptibly
from .substeps import Links, Varied

Kind = Literal["values", "tangents", "cotangents"]
_MOST_PIVOTED = 30  # unknowns
_COMPILING = threading.RLock()  # so that threads wait for one compilation, not each make its own


class Programs(NamedTuple):
    start: CompiledFunction
    links: CompiledScan


class Chain:
    def __init__(self, points: Layout, algebra: str = "native") -> None:
        with tracing_user_code():
            self.links = Links(points, algebra)
        self._made: dict[tuple[Kind, Varied], Programs | str] = {}

    def code(self, kind: Kind, varied: Varied = ()) -> Programs | str:
        """Or else what the compiler lacks."""
        if (kind, varied) not in self._made:
            with _COMPILING:
                if (kind, varied) not in self._made:
                    self._made[kind, varied] = self._compiled(kind, varied)
        return self._made[kind, varied]

    def with_pivots(self, kind: Kind, varied: Varied) -> "Chain | None":
        """One that chooses its pivots by their values, if it is small enough to be compiled so."""
        if self.links.unknowns > _MOST_PIVOTED or has_changed(self.links.example.system):
            return None
        chain = chain_for(self.links.points, "jax")
        parts = chain.code("values"), chain.code(kind, varied)
        return None if any(isinstance(part, str) for part in parts) else chain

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
        with long_task(f"deriving {what}"), tracing_user_code():
            start, links = getattr(self.links, kind)(varied)
        try:
            return run_interruptibly(
                f"compiling {what} for the native engine",
                lambda: Programs(CompiledFunction(start), CompiledScan(links)),
            )
        except UnsupportedError as error:
            return str(error)


chain_for: Callable[..., Chain] = lru_cache(maxsize=32)(Chain)
