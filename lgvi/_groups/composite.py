"""Direct products of groups, which do everything factor by factor."""

import abc
from typing import Any

import jax
import numpy as np

from .. import checks
from .._attitudes import matrices
from .._errors import InputError
from .._numbers import plain
from .._trees import is_concrete
from .base import Element, LieGroup, Velocity, require_keys, shaped_like


class _Composite(LieGroup):
    @abc.abstractmethod
    def _each(self, method: str, *args: Any) -> Any:
        """Call a method on each factor, with that factor's part of each argument."""

    def identity(self) -> Element:
        return self._each("identity")

    def compose(self, a: Element, b: Element) -> Element:
        return self._each("compose", a, b)

    def inverse(self, g: Element) -> Element:
        return self._each("inverse", g)

    def exp(self, v: Velocity) -> Element:
        return self._each("exp", v)

    def log(self, g: Element) -> Velocity:
        return self._each("log", g)

    def adjoint(self, g: Element, v: Velocity) -> Velocity:
        return self._each("adjoint", g, v)

    def zero(self) -> Velocity:
        return self._each("zero")

    def _retract(self, x: Velocity) -> Element:
        return self._each("_retract", x)

    def _coordinates(self, f: Element) -> Velocity:
        return self._each("_coordinates", f)

    def _varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        return self._each("_varied", x, start, end)

    def _displace(self, g: Element, x: Velocity) -> Element:
        return self._each("_displace", g, x)

    def _transport(self, x: Velocity, p: Velocity) -> Velocity:
        return self._each("_transport", x, p)

    def _trivialise(self, g: Element, rate: Element) -> Velocity:
        return self._each("_trivialise", g, rate)

    def _magnitude(self, g: Element) -> Velocity:
        return self._each("_magnitude", g)


def _require_group(name: str, group: Any) -> LieGroup:
    if not isinstance(group, LieGroup):
        raise InputError(f"{name} must be a LieGroup instance, such as SO3(). Got {group!r}.")
    return group


class Product(_Composite):
    """Named factors, which may be products too. Elements and velocities are dicts by name."""

    def __init__(self, /, **factors: LieGroup) -> None:
        if not factors:
            raise InputError("Product needs at least one factor, as in Product(attitude=SO3()).")
        self.factors = {k: _require_group(f"The factor {k!r}", g) for k, g in factors.items()}

    def __repr__(self) -> str:
        return f"Product({', '.join(f'{name}={group!r}' for name, group in self.factors.items())})"

    @property
    def dim(self) -> int:
        return sum(group.dim for group in self.factors.values())

    def _each(self, method: str, *args: Any) -> Any:
        return {
            name: getattr(group, method)(*(arg[name] for arg in args))
            for name, group in self.factors.items()
        }

    def _chord(self, x: Velocity) -> tuple[Element, Velocity]:
        return _unzip(self._each("_chord", x))

    def _curve(self, x: Velocity, tau: Any, bend: Any, bend_rate: Any) -> tuple[Element, Velocity]:
        if bend is None:
            bend = bend_rate = dict.fromkeys(self.factors)
        return _unzip(self._each("_curve", x, dict.fromkeys(self.factors, tau), bend, bend_rate))

    def _rotations(self, g: Element) -> list[Any]:
        return [R for rotations in self._each("_rotations", g).values() for R in rotations]

    def _stacked(self, name: str, g: Any, leading: tuple[int, ...]) -> Element:
        require_keys(name, g, self.factors)
        return {k: x._stacked(f"{name}[{k!r}]", g[k], leading) for k, x in self.factors.items()}

    def _checked(self, name: str, g: Any) -> Element:
        require_keys(name, g, self.factors)
        return self._each("_checked", {key: f"{name}[{key!r}]" for key in self.factors}, g)

    def _factors(self) -> list[LieGroup]:
        return [factor for factors in self._each("_factors").values() for factor in factors]


def _unzip(pairs: dict[str, tuple[Any, Any]]) -> tuple[Any, Any]:
    return {k: pair[0] for k, pair in pairs.items()}, {k: pair[1] for k, pair in pairs.items()}


class Power(_Composite):
    """n copies of a group. Each array of an element or a velocity gains a leading axis of n."""

    def __init__(self, group: LieGroup, n: int) -> None:
        self.group, self.n = _require_group("The group of a Power", group), checks.count("n", n)

    @property
    def dim(self) -> int:
        return self.n * self.group.dim

    def _each(self, method: str, *args: Any) -> Any:
        args = plain(method, matrices(method, args, wants_array=False))  # vmap would drop a unit
        return jax.vmap(getattr(self.group, method), axis_size=self.n)(*args)

    def zero(self) -> Velocity:
        return jax.tree.map(lambda leaf: np.zeros((self.n, *leaf.shape)), self.group.zero())

    def _chord(self, x: Velocity) -> tuple[Element, Velocity]:
        return self._each("_chord", x)

    def _curve(self, x: Velocity, tau: Any, bend: Any, bend_rate: Any) -> tuple[Element, Velocity]:
        return jax.vmap(self.group._curve, (0, None, 0, 0))(x, tau, bend, bend_rate)

    def _rotations(self, g: Element) -> list[Any]:
        return self.group._rotations(g)

    def _stacked(self, name: str, g: Any, leading: tuple[int, ...]) -> Element:
        return self.group._stacked(name, g, (*leading, self.n))

    def _checked(self, name: str, g: Any) -> Element:
        g = shaped_like(name, self._stacked(name, g, ()), self.identity())
        if not is_concrete(g):
            return g
        copies = [
            self.group._checked(f"{name}[{i}]", jax.tree.map(lambda leaf, i=i: leaf[i], g))
            for i in range(self.n)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *copies)

    def _factors(self) -> list[LieGroup]:
        return self.group._factors()
