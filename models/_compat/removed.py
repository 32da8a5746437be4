"""Released classes and functions that the package no longer uses, rebuilt on the present ones.

Programs import them by their old paths, which `old_modules` serves.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Literal

import jax

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Given, Scalar, Velocity

from ..common.string_fields import Parts, StringFields
from ..common.string_model import StringModel
from ..parts import Assembly, CentralGravity, Cord, Gravity, Holder, Reel
from ..parts.profile import checked_profile
from ..tethered_spacecraft.orbits import OrbitPoint
from ..tethered_spacecraft.start import build_start
from .flat_methods import FlatMethods, copy_methods

Function = Callable[..., Given]
Locked = lgvi.Locked
MAX_ELEMENTS = 5000  # no longer enforced


def scenario_files(*names: str) -> dict[str, Path]:
    """Return the path of each named scenario, whichever plugin ships it."""
    root = Path(__file__).parents[1]
    files = {path.stem: path for path in root.glob("*/scenarios/*.toml")}
    return {name: files.get(name, root / "scenarios" / f"{name}.toml") for name in names}


def potential(r: Array, GM: Scalar, radius: Scalar, j2: Scalar) -> Array:
    """Return the potential of a unit mass at each position, about an oblate planet."""
    return CentralGravity(GM, radius, j2).unit_potential(r)  # type: ignore[arg-type]


def tether_start(*args: Given, **keywords: Given) -> tuple[Configuration, Velocity, Scalar]:
    """Call `build_start`, with its own ten arguments or with the nine of the first release."""

    def circular(model: Given, reel: Given, radius: Scalar, *rest: Given, **named: Given) -> Given:
        return build_start(model, reel, OrbitPoint(radius, radius, 0.0), 0.0, *rest, **named)

    return (circular if len(args) + len(keywords) == 9 else build_start)(*args, **keywords)


def compiled(*static_names: str) -> Callable[[Function], Function]:
    """Return a decorator like `jax.jit`, for a function whose first argument is a model.

    A call is not compiled if a field holds a function, as what that reads may change between calls.
    """

    def decorate(function: Function) -> Function:
        jitted = jax.jit(function, static_argnames=static_names)

        @functools.wraps(function)
        def call(model: Given, *args: Given, **keywords: Given) -> Given:
            return (function if _holds_function(model) else jitted)(model, *args, **keywords)

        return call

    return decorate


def _holds_function(value: object) -> bool:
    if callable(value) or not dataclasses.is_dataclass(value):
        return callable(value)
    fields = [getattr(value, spec.name, None) for spec in dataclasses.fields(value)]
    return any(map(_holds_function, jax.tree.leaves(fields, is_leaf=dataclasses.is_dataclass)))


class _ReelCoordinates:
    """The helpers with which a subclass of the two classes below builds its group and its start."""

    def _reel_factors(self: Given) -> dict[str, lgvi.LieGroup]:
        return self.parts().reel.factors()

    def _reel_at_start(self: Given, length: Given, default: Given) -> Configuration:
        if length is None and self.reel != "commanded":
            length = default
        return self.parts().reel.placed({}, {"deployed_length": length})


class _ReelAlone(tuple[Reel]):
    """The parts of a `ReelModel`, in which the flat methods find the reel by name."""

    reel = property(lambda self: self[0])


class ReelModel(_ReelCoordinates, Assembly):
    """The base class of a model with a reel, whose subclass writes its own group and energies."""

    reel: Literal["locked", "free", "commanded"] = "locked"
    reel_profile: jax.Array | None = lgvi.field(None, check=checked_profile)
    drum_radius: float = lgvi.field(0.5, check=checks.positive)
    drum_inertia: float = lgvi.field(check=checks.non_negative)
    drum_moment: float = lgvi.field(0.0, check=checks.number)
    length: float = lgvi.field(check=checks.positive)
    wound_in_share: float = lgvi.field(0.01, check=checks.non_negative)
    linear_density: float = lgvi.field(check=checks.positive)

    glossary: ClassVar = {
        name: StringFields.glossary[name]
        for name in (
            *("reel", "reel_profile", "drum_radius", "drum_inertia", "drum_moment", "length"),
            *("wound_in_share", "linear_density", "deployed_length", "starting_length"),
        )
    }

    # The reel adds nothing to these unless the subclass does so.
    kinetic_energy = lgvi.MechanicalModel.kinetic_energy
    potential_energy = lgvi.MechanicalModel.potential_energy
    force, observables = lgvi.Model.force, lgvi.Model.observables

    deployed, payout_rate = FlatMethods.deployed, FlatMethods.payout_rate
    stored_mass, reel_mass = FlatMethods.stored_mass, FlatMethods.reel_mass
    drum_load, rate_of = FlatMethods.drum_load, FlatMethods.rate_of

    def parts(self) -> _ReelAlone:
        reel = Reel(
            "",
            length=self.length,
            linear_density=self.linear_density,
            axial_stiffness=1.0,  # unused, as there is no string
            mode=self.reel,
            profile=self.reel_profile,
            drum_radius=self.drum_radius,
            drum_inertia=self.drum_inertia,
            drum_moment=self.drum_moment,
            wound_in_share=self.wound_in_share,
        )
        return _ReelAlone([reel])

    def __post_init__(self) -> None:
        self.parts().reel.check()


@dataclasses.dataclass(eq=False)
class _ModelExit(Holder):
    """The exit point of a `ReeledString`, which moves as the model's methods say."""

    model: Given

    def position(self, q: Configuration, cord: Cord) -> Array:
        return self.model.exit_position(q)

    def velocity(self, q: Configuration, v: Velocity, cord: Cord) -> Array:
        return self.model.exit_motion(q, v)[0]

    def kinetic(self, q: Configuration, v: Velocity) -> Scalar:
        return self.model.exit_motion(q, v)[1]

    # `tether_start` calls the next two, and only on a model with the methods of the tether.
    def offset(self, q: Configuration) -> Array:
        return self.model.base_share(q) * (q["base_attitude"] @ self.model.exit_point)

    def carried_mass(self, q: Configuration) -> Scalar:
        return self.model.carried_mass(q)


@dataclasses.dataclass(eq=False)
class _ModelGravity(Gravity):
    """The gravity of a `ReeledString`, for `tether_start`. The model has its own energy."""

    model: Given

    def unit_potential(self, r: Array) -> Array:
        return self.model.potential(r)


class ReeledString(_ReelCoordinates, StringModel):
    """The base class of a string model whose subclass writes its own exit point and gravity."""

    @abc.abstractmethod
    def exit_position(self, q: Configuration) -> Array:
        """Return where the string leaves the reel."""

    @abc.abstractmethod
    def exit_motion(self, q: Configuration, v: Velocity) -> tuple[Array, Scalar]:
        """Return the velocity of that point, and the kinetic energy of whatever carries it."""

    @abc.abstractmethod
    def gravitational_energy(self, q: Configuration) -> Scalar:
        """Return the gravitational energy of the whole system."""

    def parts(self) -> Parts:
        base, reel = _ModelExit(self), self._reel()
        body, gravity = self._body(reel), _ModelGravity(self)
        return Parts(base, reel, self._string(reel, base, body), body, gravity)

    def _string_factors(self) -> dict[str, lgvi.LieGroup]:
        _, reel, string, body, _ = self.parts()
        return reel.factors() | string.factors() | body.factors()


copy_methods(ReeledString, FlatMethods)
# The shipped string models derived from both.
ReelModel.register(ReeledString)  # type: ignore[type-abstract]
ReeledString.register(FlatMethods)  # type: ignore[type-abstract]
