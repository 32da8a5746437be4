"""Hashes what a jaxpr computes under this compiler, to the same digest in every process."""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .lowering import propagates_nans
from .subjaxprs import UNEXPANDED, inner_jaxpr, open_jaxpr

_ADDRESS = re.compile(r" at 0x\w+")
_SETTINGS = ("jax_threefry_partitionable",)  # they change what an equation computes


def digest(jaxpr: ClosedJaxpr | str) -> str:
    """Return the digest of a jaxpr, or of a text that determines one."""
    settings = [str(getattr(jax.config, name, None)) for name in _SETTINGS]
    return _hash([_source_digest(), *settings, _JaxprSerializer().serialize(jaxpr)])


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


@functools.cache
def _source_digest() -> str:
    """Hash all of lgvi, since a text determines a jaxpr only through the code that derives it."""
    package = Path(__file__).parents[2]
    sources = sorted(x for x in package.rglob("*.py*") if "__pycache__" not in x.parts)
    texts = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sources]
    return _hash([jax.__version__, np.__version__, *texts])


class _JaxprSerializer:
    """A writer of canonical text for jaxprs.

    JAX's own text will not do: it is slow, and abbreviates or omits constants.
    """

    def __init__(self) -> None:
        self._memo: dict[int, tuple[object, str]] = {}  # it holds each object, so no id is reused

    def serialize(self, value: object) -> str:
        if value is None or isinstance(value, int | str):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.serialize, value))})"
        if id(value) not in self._memo:
            self._memo[id(value)] = value, self._object(value)
        return self._memo[id(value)][1]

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
        jaxpr = open_jaxpr(closed)
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> str:
            if isinstance(variable, Literal):
                return self.serialize(variable.val) + self.serialize(variable.aval)
            if variable in numbers:
                return str(numbers[variable])
            numbers[variable] = len(numbers)
            return self.serialize(variable.aval)

        parts = [self.serialize(list(getattr(closed, "consts", ())))]
        parts += map(name, [*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            parts += [eqn.primitive.name, str(propagates_nans(eqn))]
            is_opaque = eqn.primitive.name == UNEXPANDED
            params = {"jaxpr": inner_jaxpr(eqn)} if is_opaque else eqn.params
            parts += [key + self.serialize(value) for key, value in params.items()]
            parts += [*map(name, eqn.invars), "->", *map(name, eqn.outvars)]
        return _hash([*parts, "return", *map(name, jaxpr.outvars)])
