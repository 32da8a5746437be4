"""A name for what a jaxpr computes under this compiler, which is the same in every process."""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .calls import UNEXPANDED, inner_jaxpr
from .interpreter import keeps_nans

_ADDRESS = re.compile(r" at 0x\w+")
_SETTINGS = ("jax_threefry_partitionable",)  # they change what an equation computes


def digest(jaxpr: ClosedJaxpr | str) -> str:
    """In the place of a jaxpr it takes a text that determines one."""
    settings = [str(getattr(jax.config, name, None)) for name in _SETTINGS]
    return _hash([_sources(), *settings, _Describer().describe(jaxpr)])


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


@functools.cache
def _sources() -> str:
    """Of all lgvi, since a text determines a jaxpr only through the code that derives it."""
    sources = sorted(
        x for x in Path(__file__).parents[2].rglob("*.py*") if "__pycache__" not in x.parts
    )
    texts = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sources]
    return _hash([jax.__version__, np.__version__, *texts])


class _Describer:
    """A jaxpr's own text will not do: it is slow, and abbreviates or leaves out constants."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[object, str]] = {}  # it holds each object, so no id is reused

    def describe(self, value: object) -> str:
        if value is None or isinstance(value, int | str):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.describe, value))})"
        if id(value) not in self._known:
            self._known[id(value)] = value, self._object(value)
        return self._known[id(value)][1]

    def _object(self, value: Any) -> str:
        if hasattr(value, "eqns"):
            return self._jaxpr(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                return f"{value.dtype}{self._object(jax.random.key_data(value))}"
            value = np.asarray(value)
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        # The only functions that the compiler meets are rules for derivatives, already applied.
        return "function" if hasattr(value, "call_wrapped") else _ADDRESS.sub("", repr(value))

    def _jaxpr(self, closed: Any) -> str:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> str:
            if isinstance(variable, Literal):
                return self.describe(variable.val) + self.describe(variable.aval)
            if variable in numbers:
                return str(numbers[variable])
            numbers[variable] = len(numbers)
            return self.describe(variable.aval)

        parts = [self.describe(list(getattr(closed, "consts", ())))]
        parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            parts += [equation.primitive.name, str(keeps_nans(equation))]
            is_opaque = equation.primitive.name == UNEXPANDED
            params = {"jaxpr": inner_jaxpr(equation)} if is_opaque else equation.params
            parts += [key + self.describe(value) for key, value in params.items()]
            parts += [*map(name, equation.invars), "->", *map(name, equation.outvars)]
        return _hash([*parts, "return", *map(name, jaxpr.outvars)])
