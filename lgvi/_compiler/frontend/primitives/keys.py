"""`jax.random` with its default generator, Threefry. A key's two halves make one word."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jax.extend.random import threefry_prng_impl

from ...arrays.blocks import Blocks
from ...graph import Graph
from ...nodes import Node
from .adapters import Evaluate, Rule, constants, unrolled
from .elementwise import each, scalar

_HALF = np.dtype(np.uint32)
# From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _packed(g: Graph, halves: np.ndarray) -> np.ndarray:
    def pack(high: Node, low: Node) -> Node:
        return g.apply("ior", g.apply("shl", high, g.word(32)), low)

    return each(pack, halves[..., 0], halves[..., 1])


def _halves(g: Graph, keys: np.ndarray) -> np.ndarray:
    high = each(lambda key: g.apply("lshr", key, g.word(32)), keys)
    return np.stack([high, each(lambda key: g.apply("iand", key, g.word(2**32 - 1)), keys)], -1)


def _threefry(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    add, xor, left, right = (
        scalar(g, equation, name, _HALF)
        for name in ("add", "xor", "shift_left", "shift_right_logical")
    )

    def hashed(first: Node, second: Node, a: Node, b: Node) -> tuple[Node, Node]:
        keys = first, second, xor(xor(first, second), g.word(_PARITY))
        a, b = add(a, first), add(b, second)
        for i in range(1, 6):
            for places in _ROTATIONS[(i - 1) % 2]:
                a = add(a, b)
                b = xor(a, xor(left(b, g.word(places)), right(b, g.word(32 - places))))
            a, b = add(a, keys[i % 3]), add(add(b, keys[(i + 1) % 3]), g.word(i))
        return a, b

    return list(np.frompyfunc(hashed, 4, 2)(*args))


def _counter(g: Graph, equation: JaxprEqn) -> list[np.ndarray]:
    shape = equation.params["shape"]
    halves = np.divmod(np.arange(np.prod(shape, dtype=int)).reshape(shape), 2**32)
    return [constants(g, half) for half in halves]


def rules(evaluate: Evaluate) -> dict[str, Rule]:
    def through(method: Callable[..., Callable[..., jax.Array]]) -> Rule:
        """Follow JAX's own function of one key's halves, for each key."""

        def rule(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> np.ndarray | list[np.ndarray]:
            operands, shapes = [], []
            for x, variable in zip(np.broadcast_arrays(*args), equation.invars, strict=True):
                is_key = _is_key(variable.aval)
                operands.append(_halves(g, x.ravel()) if is_key else x.ravel())
                dtype = _HALF if is_key else variable.aval.dtype  # type: ignore[attr-defined]
                shapes.append(jax.ShapeDtypeStruct(operands[-1].shape, dtype))
            jaxpr = jax.make_jaxpr(jax.vmap(method(**equation.params)))(*shapes)
            result = evaluate(g, jaxpr, list(map(Blocks.of, operands)))[0].scalars()
            aval = equation.outvars[0].aval
            result = (_packed(g, result) if _is_key(aval) else result).reshape(aval.shape)  # type: ignore[attr-defined]
            return [result] if equation.primitive.multiple_results else result

        return rule

    generator = threefry_prng_impl
    found: dict[str, Rule] = {
        "random_seed": through(lambda **_: generator.seed),
        "random_fold_in": through(lambda **_: generator.fold_in),
        "random_split": through(lambda shape, **_: lambda key: generator.split(key, shape)),
        "random_bits": through(
            lambda bit_width, shape, **_: lambda key: generator.random_bits(key, bit_width, shape)
        ),
        "random_wrap": lambda g, equation, halves: _packed(g, halves),
        "random_unwrap": lambda g, equation, keys: _halves(g, keys),
        "random_clone": lambda g, equation, keys: keys,
        "threefry2x32": _threefry,
        "iota_2x32_shape": _counter,
    }
    return {name: unrolled(rule) for name, rule in found.items()}


def _is_key(aval: jax.core.AbstractValue) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]
