"""Helpers for pytrees: arithmetic, flattening, and keys for caches."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import tree_leaves, tree_unflatten

from .typing import Array, Scalar

Tree = Any  # an array, or nested containers of arrays
Flag = bool | np.bool_ | np.ndarray | jax.Array  # a truth, known or traced


def is_concrete(tree: Tree) -> bool:
    """Whether the values are known, as they are not under `jit`, `grad` or `vmap`."""
    if type(tree) in (np.ndarray, float, int):
        return True
    return not any(isinstance(leaf, Tracer) for leaf in tree_leaves(tree))


def may_be_finite(tree: Tree) -> bool:
    """Whether its values are finite, or not yet known."""
    return not is_concrete(tree) or bool(np.isfinite(flatten_concrete(tree)).all())


def as_doubles(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def add(*trees: Tree) -> Tree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def scale(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def dot(a: Tree, b: Tree) -> jax.Array:
    return sum(jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y), a, b)), jnp.zeros(()))


def where(condition: Scalar | Flag, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def select(condition: Scalar | Flag, a: Tree, b: Tree) -> Tree:
    """`where` for one condition and large trees. XLA compiles nothing for each of their leaves."""
    (leaves, structure), others = jax.tree.flatten(a), tree_leaves(b)
    pairs = {
        i: pair for i, pair in enumerate(zip(leaves, others, strict=True)) if pair[0] is not pair[1]
    }

    def side(k: int) -> dict[int, jax.Array]:
        return {i: jnp.asarray(pair[k], jnp.result_type(*pair)) for i, pair in pairs.items()}

    chosen = jax.lax.cond(condition, lambda: side(0), lambda: side(1))
    return tree_unflatten(structure, [chosen.get(*item) for item in enumerate(leaves)])


def only_if(
    condition: Scalar | Flag, change: Callable[[Tree, jax.Array], Tree], tree: Tree
) -> Tree:
    """`change(tree, 1.0)` if the condition holds, at no cost if it does not.

    `lax.cond` would not do: the native engine, like `vmap`, computes both its branches. This is a
    loop, from which all work is hoisted that depends neither on the tree nor on that factor of 1.
    """
    start = jnp.where(condition, 1.0, 0.0), tree
    return jax.lax.while_loop(lambda x: x[0] > 0, lambda x: (0 * x[0], change(x[1], x[0])), start)[
        1
    ]


def flatten(tree: Tree) -> jax.Array:
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype=float)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def flatten_concrete(tree: Tree) -> np.ndarray:
    """`flatten` for known values, without the cost of calling JAX."""
    return np.concatenate([(), *tree_leaves(tree)], axis=None, dtype=float)


class Layout:
    """The shape of a tree, from which `flatten` can be undone."""

    def __init__(self, example: Tree) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._kinds = tuple(map(_kind, leaves))
        self.shapes = [shape for shape, _ in self._kinds]
        self.size = sum(map(math.prod, self.shapes))

    def __eq__(self, other: object) -> bool:
        is_like = isinstance(other, Layout) and self._kinds == other._kinds
        return is_like and self._structure == other._structure  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self._structure, self._kinds))

    @functools.cached_property
    def _places(self) -> list[tuple[int | slice, tuple[int, ...] | None, bool]]:
        """Each leaf's index; its shape, if that needs a reshaping; and whether it holds flags."""
        places, first = [], 0
        for shape, is_flag in self._kinds:
            index = slice(first, first + math.prod(shape)) if shape else first
            places.append((index, shape if len(shape) > 1 else None, is_flag))
            first += math.prod(shape)
        return places

    def unflatten(self, flat: Array) -> Tree:
        """Any leading axes of `flat` lead each leaf too."""
        leaves, leading = [], flat.shape[:-1]
        for index, shape, is_flag in self._places:
            leaf = flat[..., index] if shape is None else flat[..., index].reshape(leading + shape)
            leaves.append(leaf != 0 if is_flag else leaf)
        return tree_unflatten(self._structure, leaves)

    def regrouped(self, flat: Array) -> jax.Array:
        """The same vector, in which the native compiler can tell the leaves and their columns."""
        return flatten(self.unflatten(flat))


def _kind(leaf: Scalar) -> tuple[tuple[int, ...], bool]:
    """The shape, and whether it holds flags."""
    if isinstance(leaf, int | float):
        return (), isinstance(leaf, bool)
    return leaf.shape, leaf.dtype == bool


def coordinate_names(tree: Tree, root: str) -> list[str]:
    """A name such as v['arm'][2] for each entry of `flatten(tree)`."""
    return [
        root + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(*np.shape(leaf))
    ]


def fingerprint(value: object) -> Hashable:
    """A key that is equal for equal settings of the same types, and changes if they are mutated.

    It says nothing of what their code does: see `_tracing`.
    """
    kind: type = type(value)
    if kind in (str, int, bool):
        return kind, value
    if isinstance(value, Tracer):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic | float | jax.Array) and not _holds_keys(value):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if isinstance(value, dict):
        return kind, *((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return kind, *map(fingerprint, value)
    if isinstance(value, Settings) or (kind.__hash__ is None and hasattr(value, "__dict__")):
        return kind, fingerprint(vars(value))
    try:
        hash(value)
    except TypeError:  # as of a frozen dataclass that holds an array
        return _Identity(value)
    return kind, value


def _holds_keys(value: object) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


class _Identity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


class Settings:
    """An object that is wholly described by its type and its attributes."""

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and fingerprint(self) == fingerprint(other)

    def __hash__(self) -> int:
        return hash(fingerprint(self))

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"


@jax.tree_util.register_static
class Static:
    """Carries any value through JAX as structure: compiled code is reused while its key is."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value, self._key = value, fingerprint(value) if key is None else key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
