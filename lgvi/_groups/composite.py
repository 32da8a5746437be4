"""Direct products of groups, which do everything factor by factor."""

import abc
from collections.abc import Mapping

import jax
import numpy as np

from .. import checks
from .._errors import InputError
from .._inputs.attitudes import matrices
from .._inputs.numbers import plain
from .._trees import Tree, is_concrete
from ..typing import Array, Covector, Element, Given, Scalar, Velocity
from .base import Bends, Chart, LieGroup, chart_of, require_room
from .shapes import require_keys, shaped_like


class _Composite(LieGroup):
    @abc.abstractmethod
    def _each(self, method: str, *args: Tree) -> Tree:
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


def _require_group(name: str, group: object) -> LieGroup:
    if not isinstance(group, LieGroup):
        raise InputError(f"{name} must be a LieGroup instance, such as SO3(). Got {group!r}.")
    return group


def _by_name(factors: Mapping[str, object], method: str, *args: Tree) -> dict[str, Tree]:
    return {k: getattr(x, method)(*(arg[k] for arg in args)) for k, x in factors.items()}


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

    def _each(self, method: str, *args: Tree) -> Tree:
        return _by_name(self.factors, method, *args)


class Power(_Composite):
    """n copies of a group. Each array of an element or a velocity gains a leading axis of n."""

    def __init__(self, group: LieGroup, n: int) -> None:
        self.group, self.n = _require_group("The group of a Power", group), checks.count("n", n)
        require_room(self)

    @property
    def dim(self) -> int:
        return self.n * self.group.dim

    def _each(self, method: str, *args: Tree) -> Tree:
        args = plain(method, matrices(method, args, wants_array=False))  # vmap would drop a unit
        return jax.vmap(getattr(self.group, method), axis_size=self.n)(*args)

    def zero(self) -> Velocity:
        return jax.tree.map(lambda leaf: np.zeros((self.n, *leaf.shape)), self.group.zero())


class _CompositeChart(Chart, abc.ABC):
    @abc.abstractmethod
    def _each(self, method: str, *args: Tree) -> Tree:
        """Call a method on each factor's chart."""

    def retract(self, x: Velocity) -> Element:
        return self._each("retract", x)

    def coordinates(self, f: Element) -> Velocity:
        return self._each("coordinates", f)

    def varied(self, x: Velocity, start: Velocity, end: Velocity) -> Velocity:
        return self._each("varied", x, start, end)

    def displace(self, g: Element, x: Velocity) -> Element:
        return self._each("displace", g, x)

    def transport(self, x: Velocity, p: Covector) -> Covector:
        return self._each("transport", x, p)

    def trivialise(self, g: Element, rate: Element) -> Velocity:
        return self._each("trivialise", g, rate)

    def magnitude(self, g: Element) -> Velocity:
        return self._each("magnitude", g)


@chart_of.register(Product)
class ProductChart(_CompositeChart):
    def __init__(self, group: Product) -> None:
        self.group, self.charts = group, {k: chart_of(x) for k, x in group.factors.items()}

    def _each(self, method: str, *args: Tree) -> Tree:
        return _by_name(self.charts, method, *args)

    def chord(self, x: Velocity) -> tuple[Element, Velocity]:
        return _unzip(self._each("chord", x))

    def midway(self, g: Element, x: Velocity, start: Velocity) -> tuple[Element, Velocity]:
        return _unzip(self._each("midway", g, x, start))

    def curve(
        self, x: Velocity, tau: Scalar, bend: Velocity, bend_rate: Velocity
    ) -> tuple[Element, Velocity]:
        if bend is None:
            bend = bend_rate = dict.fromkeys(self.charts)
        return _unzip(self._each("curve", x, dict.fromkeys(self.charts, tau), bend, bend_rate))

    def along(
        self, g: Element, x: Velocity, start: Velocity, tau: Scalar | None, bends: Bends
    ) -> tuple[Element, Velocity]:
        own = {k: bends and (bends[0][k], bends[1][k]) for k in self.charts}
        return _unzip(self._each("along", g, x, start, dict.fromkeys(self.charts, tau), own))

    def rotations(self, g: Element) -> list[Array]:
        return [R for rotations in self._each("rotations", g).values() for R in rotations]

    def constraints(self, g: Element) -> dict[str, Array]:
        each = self._each("constraints", g).items()
        return {f"[{key!r}]{place}": x for key, own in each for place, x in own.items()}

    def are_exact(self, g: Element) -> bool:
        return all(self._each("are_exact", g).values())

    def stacked(self, name: str, g: Given, leading: tuple[int, ...]) -> Element:
        require_keys(name, g, self.charts)
        return {k: x.stacked(f"{name}[{k!r}]", g[k], leading) for k, x in self.charts.items()}

    def checked(self, name: str, g: Given) -> Element:
        require_keys(name, g, self.charts)
        return {k: x.checked(f"{name}[{k!r}]", g[k]) for k, x in self.charts.items()}

    def factors(self) -> list[LieGroup]:
        return [factor for factors in self._each("factors").values() for factor in factors]


def _unzip(pairs: dict[str, tuple[Element, Velocity]]) -> tuple[Element, Velocity]:
    return {k: pair[0] for k, pair in pairs.items()}, {k: pair[1] for k, pair in pairs.items()}


@chart_of.register(Power)
class PowerChart(_CompositeChart):
    def __init__(self, group: Power) -> None:
        self.group, self.copy, self.n = group, chart_of(group.group), group.n

    def _each(self, method: str, *args: Tree) -> Tree:
        return jax.vmap(getattr(self.copy, method), axis_size=self.n)(*args)

    def chord(self, x: Velocity) -> tuple[Element, Velocity]:
        return self._each("chord", x)

    def midway(self, g: Element, x: Velocity, start: Velocity) -> tuple[Element, Velocity]:
        return self._each("midway", g, x, start)

    def curve(
        self, x: Velocity, tau: Scalar, bend: Velocity, bend_rate: Velocity
    ) -> tuple[Element, Velocity]:
        return jax.vmap(self.copy.curve, (0, None, 0, 0))(x, tau, bend, bend_rate)

    def along(
        self, g: Element, x: Velocity, start: Velocity, tau: Scalar | None, bends: Bends
    ) -> tuple[Element, Velocity]:
        return jax.vmap(self.copy.along, (0, 0, 0, None, 0))(g, x, start, tau, bends)

    def rotations(self, g: Element) -> list[Array]:
        return self.copy.rotations(g)

    def constraints(self, g: Element) -> dict[str, Array]:
        return self._each("constraints", g)

    def are_exact(self, g: Element) -> bool:
        return self.copy.are_exact(g)

    def stacked(self, name: str, g: Given, leading: tuple[int, ...]) -> Element:
        return self.copy.stacked(name, g, (*leading, self.n))

    def checked(self, name: str, g: Given) -> Element:
        g = shaped_like(name, self.stacked(name, g, ()), self.group.identity())
        if not is_concrete(g) or self.are_exact(g):  # which spares a look at each copy
            return g
        copies = [
            self.copy.checked(f"{name}[{i}]", jax.tree.map(lambda leaf, i=i: leaf[i], g))
            for i in range(self.n)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *copies)

    def factors(self) -> list[LieGroup]:
        return self.copy.factors()
