"""Lowers `jax.random` with its default generator, Threefry. A key is packed into one word."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jax.extend.random import threefry_prng_impl

from ...arrays.blocks import Blocks
from ...graph import Graph, Node
from .adapters import LowerJaxpr, Rule, constants, scalarized
from .elementwise import map_nodes, scalar_rule

_HALF = np.dtype(np.uint32)
# From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _pack_keys(g: Graph, halves: np.ndarray) -> np.ndarray:
    def pack(high: Node, low: Node) -> Node:
        return g.apply("ior", g.apply("shl", high, g.word(32)), low)

    return map_nodes(pack, halves[..., 0], halves[..., 1])


def _unpack_keys(g: Graph, keys: np.ndarray) -> np.ndarray:
    high = map_nodes(lambda key: g.apply("lshr", key, g.word(32)), keys)
    low = map_nodes(lambda key: g.apply("iand", key, g.word(2**32 - 1)), keys)
    return np.stack([high, low], -1)


def _threefry(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    names = "add", "xor", "shift_left", "shift_right_logical"
    add, xor, left, right = (scalar_rule(g, eqn, name, _HALF) for name in names)

    def hash_block(first: Node, second: Node, a: Node, b: Node) -> tuple[Node, Node]:
        keys = first, second, xor(xor(first, second), g.word(_PARITY))
        a, b = add(a, first), add(b, second)
        for i in range(1, 6):
            for places in _ROTATIONS[(i - 1) % 2]:
                a = add(a, b)
                b = xor(a, xor(left(b, g.word(places)), right(b, g.word(32 - places))))
            a, b = add(a, keys[i % 3]), add(add(b, keys[(i + 1) % 3]), g.word(i))
        return a, b

    return list(np.frompyfunc(hash_block, 4, 2)(*args))


def _counter(g: Graph, eqn: JaxprEqn) -> list[np.ndarray]:
    shape = eqn.params["shape"]
    halves = np.divmod(np.arange(np.prod(shape, dtype=int)).reshape(shape), 2**32)
    return [constants(g, half) for half in halves]


def rules(lower: LowerJaxpr) -> dict[str, Rule]:
    def by_tracing(method: Callable[..., Callable[..., jax.Array]]) -> Rule:
        """Return a rule that traces and lowers JAX's own implementation, mapped over the keys."""

        def rule(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> np.ndarray | list[np.ndarray]:
            operands, shapes = [], []
            for x, variable in zip(np.broadcast_arrays(*args), eqn.invars, strict=True):
                is_key = _is_key(variable.aval)
                operands.append(_unpack_keys(g, x.ravel()) if is_key else x.ravel())
                dtype = _HALF if is_key else variable.aval.dtype  # type: ignore[attr-defined]
                shapes.append(jax.ShapeDtypeStruct(operands[-1].shape, dtype))
            jaxpr = jax.make_jaxpr(jax.vmap(method(**eqn.params)))(*shapes)
            result = lower(g, jaxpr, list(map(Blocks.from_nodes, operands)))[0].scalars()
            aval = eqn.outvars[0].aval
            result = (_pack_keys(g, result) if _is_key(aval) else result).reshape(aval.shape)  # type: ignore[attr-defined]
            return [result] if eqn.primitive.multiple_results else result

        return rule

    generator = threefry_prng_impl
    found: dict[str, Rule] = {
        "random_seed": by_tracing(lambda **_: generator.seed),
        "random_fold_in": by_tracing(lambda **_: generator.fold_in),
        "random_split": by_tracing(lambda shape, **_: lambda key: generator.split(key, shape)),
        "random_bits": by_tracing(
            lambda bit_width, shape, **_: lambda key: generator.random_bits(key, bit_width, shape)
        ),
        "random_wrap": lambda g, eqn, halves: _pack_keys(g, halves),
        "random_unwrap": lambda g, eqn, keys: _unpack_keys(g, keys),
        "random_clone": lambda g, eqn, keys: keys,
        "threefry2x32": _threefry,
        "iota_2x32_shape": _counter,
    }
    return {name: scalarized(rule) for name, rule in found.items()}


def _is_key(aval: jax.core.AbstractValue) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]
