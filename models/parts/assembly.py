"""A model that is the sum of its parts."""

import abc
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Covector, Given, Scalar, Velocity

from ..profile import followed
from .base import Part, summed, virtual_work
from .cords import Cord, Reel
from .gravity import Gravity
from .holders import Body, LooseEnd
from .string import ElasticString

Value = TypeVar("Value")


class _Derived(Generic[Value]):
    """A property whose name a subclass can still give to a field."""

    def __init__(self, function: Callable[["Assembly"], Value]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, model: "Assembly | None", _: type) -> Value:
        if model is None:
            raise AttributeError(self._function.__name__)
        return self._function(model)


class Assembly(lgvi.MechanicalModel):
    """A subclass gives `parts`, and gets its group, energies, forces, limits and observables.

    A commanded reel's length is no coordinate. So the methods that take no time need `q` and `v`
    from `with_reel`, which adds it.
    """

    @abc.abstractmethod
    def parts(self) -> Sequence[Part]:
        """Made anew from the fields at each call. A string brings its cord and holders along."""

    def all_parts(self) -> list[Part]:
        """With those that the strings bring."""
        found: list[Part] = []
        for x in self.parts():
            found += (x.start, x.cord, x, x.end) if isinstance(x, ElasticString) else (x,)
        return list(dict.fromkeys(found))

    def __post_init__(self) -> None:
        if not isinstance(self.parts(), list | tuple):
            raise lgvi.InputError(f"{type(self).__name__}.parts() must return a list or a tuple.")
        parts = self.all_parts()
        for part in parts:
            if not isinstance(part, Part):
                raise lgvi.InputError(
                    f"{type(self).__name__}.parts() has {part!r}, which is no Part."
                )
            part.check()
        for name, count in Counter(name for part in parts for name in part.factors()).items():
            if count > 1:
                raise lgvi.InputError(
                    f"Two parts have the coordinate {name!r}: rename one of them."
                )
        strings = [part for part in parts if isinstance(part, ElasticString)]
        for cord in (part for part in parts if isinstance(part, Cord)):
            if sum(x.cord is cord for x in strings) != 1:
                raise lgvi.InputError(f"The cord {cord.name!r} must be in just one ElasticString.")
        for string in strings:
            if isinstance(string.start, LooseEnd) and string.cord.pays_out:
                raise lgvi.InputError(
                    "A string that is cut at its reel cannot pay out: lock the reel."
                )
        for body in (part for part in parts if isinstance(part, Body)):
            _require_tied(body, strings)

    @property
    def group(self) -> lgvi.Product:
        return lgvi.Product(**summed(part.factors() for part in self.all_parts()))

    def kinetic_energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        q, v = self.with_reel(t, q, v)
        return sum(part.kinetic(q, v) for part in self.all_parts())

    def potential_energy(self, t: Scalar, q: Configuration) -> Scalar:
        q, _ = self.with_reel(t, q)
        return self.gravitational_energy(q) + sum(part.potential(q) for part in self.all_parts())

    def gravitational_energy(self, q: Configuration) -> Scalar:
        masses, points = summed(part.masses(q) for part in self.all_parts()), self.points(q)
        return sum(x.energy(masses, points) for x in self.all_parts() if isinstance(x, Gravity))

    def force(self, t: Scalar, q: Configuration, v: Velocity) -> Covector:
        q, v = self.with_reel(t, q, v)
        return self.coordinates(summed(part.force(q, v) for part in self.all_parts()))

    def limits(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        q, _ = self.with_reel(t, q)
        return summed(part.limits(q) for part in self.all_parts())

    def observables(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        (q, v), parts = self.with_reel(t, q, v), self.all_parts()
        named = summed(part.observables(q, v) for part in parts)
        # Slack keeps an unstable step from blowing up, so the run is told what to hold it against.
        strings = (part for part in parts if isinstance(part, ElasticString))
        bounds = [x.taut_frequency(q) for x in strings if x.cord.compression == "slack"]
        return named | ({"highest_frequency": jnp.array(bounds).max()} if bounds else {})

    @_Derived
    def step_size(self) -> Callable[[Scalar, Configuration, Velocity], Scalar] | None:
        """By the parts' `pace`. If none has one, `step="auto"` makes its own estimate."""
        return (
            self._step_size
            if any(type(x).pace is not Part.pace for x in self.all_parts())
            else None
        )

    def _step_size(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        q, _ = self.with_reel(t, q)
        return 1 / jnp.sqrt(sum(part.pace(q) for part in self.all_parts()))

    @_Derived
    def breakpoints(self) -> np.ndarray:
        """The times of the commanded reels' rows, where their acceleration jumps."""
        return np.array([row[0] for rows in self._commanded().values() for row in np.asarray(rows)])

    def _commanded(self) -> dict[str, Array]:
        reels = (part for part in self.all_parts() if isinstance(part, Reel))
        return {reel.coordinate: reel.profile for reel in reels if reel.profile is not None}

    def with_reel(
        self, t: Scalar, q: Configuration, v: Velocity = None
    ) -> tuple[Configuration, Velocity]:
        """q and v, with the deployed length in them whatever the reel."""
        for name, profile in self._commanded().items():
            length, rate = followed(profile, t)
            q, v = q | {name: length}, v and v | {name: rate}
        return q, v

    def coordinates(self, parts: dict[str, Given]) -> dict[str, Given]:
        """Of a configuration or a force, what belongs to the group. It undoes `with_reel`."""
        commanded = self._commanded()
        return {name: x for name, x in parts.items() if name not in commanded}

    def configuration(self, **given: Given) -> Configuration:
        """The q with straight strings, from each body's `NAME_position`.

        A body may have a `NAME_attitude` too, and a reel a `NAME_deployed_length`.
        """
        q: Configuration = {}
        # A lump depends on the lengths of the cords, and a string on where its ends are.
        for part in sorted(
            self.all_parts(), key=lambda x: isinstance(x, ElasticString) - isinstance(x, Cord)
        ):
            q |= part.placed(q, given)
        for name in given:
            raise lgvi.InputError(
                f"No part takes {name!r}. A body takes NAME_position and NAME_attitude, and a "
                "reel NAME_deployed_length."
            )
        return self.coordinates(q)

    def turning(self, q: Configuration, spin: Array) -> Velocity:
        """The velocity of a rigid turn about the origin. It leaves out the reels."""
        return summed(part.turning(q, jnp.asarray(spin)) for part in self.all_parts())

    def points(self, q: Configuration) -> dict[str, Array]:
        """Where forces act: the elements' midpoints, and centres of mass."""
        return summed(part.points(q) for part in self.all_parts())

    def point_velocities(self, q: Configuration, v: Velocity) -> dict[str, Array]:
        """Of the material at those points."""
        return summed(part.point_velocities(q, v) for part in self.all_parts())

    def point_load(self, q: Configuration, v: Velocity, **forces: Given) -> Covector:
        """The force on the coordinates that does the same work as these forces at the points."""

        def velocities(v: Velocity) -> dict[str, Array]:
            known = self.point_velocities(q, v)
            for name in forces.keys() - known.keys():
                raise lgvi.InputError(f"There is no point {name!r}. Choose from {list(known)}.")
            return {name: known[name] for name in forces}

        shapes = jax.eval_shape(velocities, v)
        forces = {name: checks.array(name, forces[name], shapes[name].shape) for name in forces}
        return self.coordinates(virtual_work(velocities, v, forces))


def _require_tied(body: Body, strings: list[ElasticString]) -> None:
    """Or its lump, or its mass, would be wrong in silence."""
    cords = [x.cord for x in strings if body in (x.start, x.end)]
    if set(cords) != set(body.holds):
        raise lgvi.InputError(
            f"{body.name}.holds must have a point for the cord of each string that starts or ends "
            f"on it, and no other: {[cord.name for cord in cords]}."
        )
    reels = [x.cord for x in strings if x.start is body and isinstance(x.cord, Reel)]
    cut_off = {x.cord for x in strings if isinstance(x.start, LooseEnd)}  # the drum stays behind
    if set(reels) != set(body.carries) - cut_off:
        raise lgvi.InputError(
            f"{body.name}.carries must list the reel of each string that starts on it, and no "
            f"other: {[reel.name for reel in reels]}."
        )
