"""What a part may give to a model."""

from collections.abc import Callable, Iterable

import jax

import lgvi
from lgvi.typing import Array, Configuration, Covector, Given, Scalar, Velocity


class Part:
    """A piece of a model. Each method gives its share, which by default is nothing.

    The methods take the q and v of the whole model, as `Assembly.with_reel` gives them.
    """

    name = ""

    def key(self, word: str) -> str:
        """The name of one of its factors, points or observables in the whole model."""
        return f"{self.name}_{word}" if self.name else word

    def check(self) -> None:
        """Raise an `InputError` for a bad value. It is called once, as the model is made."""

    def factors(self) -> dict[str, lgvi.LieGroup]:
        """Its coordinates."""
        return {}

    def placed(self, q: Configuration, given: dict[str, Given]) -> Configuration:
        """Its coordinates at a start. It pops what it needs of the given values."""
        return {}

    def kinetic(self, q: Configuration, v: Velocity) -> Scalar:
        return 0.0

    def potential(self, q: Configuration) -> Scalar:
        """Without gravity's, which comes from `masses`."""
        return 0.0

    def force(self, q: Configuration, v: Velocity) -> Covector:
        return {}

    def points(self, q: Configuration) -> dict[str, Array]:
        """Where forces act: one position, or a row of them."""
        return {}

    def point_velocities(self, q: Configuration, v: Velocity) -> dict[str, Array]:
        """Of the material at those points."""
        return {}

    def masses(self, q: Configuration) -> dict[str, Scalar]:
        """What gravity pulls on at each of those points."""
        return {}

    def turning(self, q: Configuration, spin: Array) -> Velocity:
        """The velocity of a rigid turn about the origin."""
        return {}

    def pace(self, q: Configuration) -> Scalar:
        """The square of how many steps it needs in a second."""
        return 0.0

    def limits(self, q: Configuration) -> dict[str, Scalar]:
        return {}

    def observables(self, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        return {}


def virtual_work(rates: Callable[[Velocity], Given], v: Velocity, efforts: Given) -> Covector:
    """The force whose power is efforts·rates(v)."""
    return jax.vjp(rates, v)[1](efforts)[0]


def summed(shares: Iterable[dict[str, Given]]) -> dict[str, Given]:
    """By name."""
    total: dict[str, Given] = {}
    for share in shares:
        total |= {name: total[name] + x if name in total else x for name, x in share.items()}
    return total
