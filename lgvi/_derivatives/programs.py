"""The machine code of a system's substeps. Each derivative is compiled when it is first needed."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from .._backend import EngineDispatcher
from .._compiler import CompiledFunction, CompiledScan, UnsupportedError
from .._errors import InputError, warn_caller
from .._solver.system import has_code_changed
from .._tracing.memoization import tracing_user_code
from .._trees import Layout
from .._waiting import long_task, run_interruptibly
from .substeps import SubstepFunctions, Traces, Varied

Mode = Literal["values", "tangents", "cotangents"]
Code = tuple[CompiledFunction, CompiledScan]  # of the start, and of the substeps

_MAX_PIVOTED = 30  # unknowns


class TapePrograms:
    """The code for inputs of one layout. `algebra` names the engine whose solves it uses."""

    def __init__(self, inputs: Layout, algebra: str) -> None:
        with tracing_user_code():
            self.functions = SubstepFunctions(inputs, algebra)
        self.values = _compile("the step", self.functions.values)
        self._derivatives = EngineDispatcher(self._build_derivative, maxsize=None)

    def code(self, mode: Mode, varied: Varied, engine: str = "auto") -> Code | None:
        """Return the machine code of a mode, or None if XLA has to stand in for it."""
        code, notice = (
            (self.values, "") if mode == "values" else self._derivatives(engine, mode, varied)
        )
        if notice:
            warn_caller(notice)
        return code

    def with_pivoting(self, mode: Mode, varied: Varied) -> "TapePrograms | None":
        """Return programs that choose pivots by their values, if the system is small enough."""
        functions = self.functions
        if functions.unknown_count > _MAX_PIVOTED or has_code_changed(functions.example.system):
            return None
        other, _ = tape_programs("auto", functions.inputs, "jax")
        return other if other and other.code(mode, varied) else None

    def require_unchanged_code(self) -> None:
        """Refuse to derive a derivative from other code than that which took the steps."""
        if has_code_changed(self.functions.example.system):
            raise InputError(
                "The code of the model or of a force has changed since these steps were traced, so "
                "they cannot be differentiated. Trace them anew, or pass engine='jax'."
            )

    def _build_derivative(self, engine: str, mode: Mode, varied: Varied) -> Code | None:
        if engine == "jax":
            return None
        self.require_unchanged_code()
        try:
            trace = partial(getattr(self.functions, mode), varied)
            return _compile("the derivative of the step", trace)
        except UnsupportedError as error:
            raise UnsupportedError(f"{error}, which the derivative needs") from None


def _compile(what: str, trace: Callable[[], Traces]) -> Code:
    with long_task(f"deriving {what}"), tracing_user_code():
        start, substeps = trace()
    return run_interruptibly(
        f"compiling {what} for the native engine",
        lambda: (CompiledFunction(start), CompiledScan(substeps)),
    )


def _build(engine: str, inputs: Layout, algebra: str) -> TapePrograms | None:
    return TapePrograms(inputs, algebra) if engine == "native" else None


tape_programs = EngineDispatcher(_build, maxsize=32)
