"""The methods of the parts, under the names that they have on the shipped models themselves.

This module is kept so that programs which call or override those methods go on working.
"""

from collections.abc import Callable

import jax

import lgvi
from lgvi.typing import Array, Configuration, Covector, Scalar, Velocity

from .parts import Body, ElasticString, Gravity, Reel
from .string_model import Parts, StringModel

# The part, and the method of it, that a subclass replaces by overriding each of these.
_REPLACES = {
    **{name: ("reel", name) for name in ("deployed", "payout_rate", "stored_mass", "drum_load")},
    **{name: ("reel", name) for name in ("element_length", "element_mass")},
    **{name: ("string", name) for name in ("nodes", "spans", "strain", "carried_strain")},
    **{name: ("string", name) for name in ("material_velocities", "strain_rate", "tension")},
    **{name: ("string", name) for name in ("viscous_tension", "taut_frequency")},
    "reel_mass": ("reel", "inertia"),
    "elastic_energy": ("string", "potential"),
    "body_position": ("body", "center_position"),
    "base_position": ("base", "center_position"),
    "carried_mass": ("base", "carried_mass"),
    "potential": ("gravity", "unit_potential"),
    "gravity": ("gravity", "acceleration"),
}
_NO_PART_CALLS = (
    *("rate_of", "body_share", "base_share", "kinetic_energies"),
    *("exit_position", "exit_motion", "end_position", "end_motion"),
)


class FlatMethods(StringModel):
    """Each calls the method of the part's class, so that an override can call `super()`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        owners = [base for base in cls.__mro__ if base.__module__ == __name__]

        def is_overridden(name: str) -> bool:
            ours = [vars(owner)[name] for owner in owners if name in vars(owner)]
            return bool(ours) and getattr(cls, name) is not ours[0]

        for name in filter(is_overridden, _NO_PART_CALLS):
            raise lgvi.InputError(
                f"{cls.__name__}.{name} would be ignored, as the model is the sum of its parts. "
                "Override kinetic_energy, or assemble a model from lgvi_models.parts."
            )
        if names := list(filter(is_overridden, _REPLACES)):
            cls.parts = _with_overrides(cls.parts, names)  # type: ignore[method-assign, assignment]

    def deployed(self, q: Configuration) -> Scalar:
        """The length off the reel, unstretched."""
        return Reel.deployed(self.parts().reel, q)

    def payout_rate(self, v: Velocity) -> Scalar:
        return Reel.payout_rate(self.parts().reel, v)

    def stored_mass(self, q: Configuration) -> Scalar:
        return Reel.stored_mass(self.parts().reel, q)

    def reel_mass(self, q: Configuration) -> Scalar:
        return Reel.inertia(self.parts().reel, q)

    def drum_load(self, moment: Scalar) -> Covector:
        """The force of a moment on a free drum. A positive one winds in."""
        return Reel.drum_load(self.parts().reel, moment)

    def element_length(self, q: Configuration) -> Scalar:
        return Reel.element_length(self.parts().reel, q)

    def element_mass(self, q: Configuration) -> Scalar:
        return Reel.element_mass(self.parts().reel, q)

    def nodes(self, q: Configuration) -> Array:
        """All elements + 1 of them, the exit point first."""
        return ElasticString.nodes(self.parts().string, q)

    def spans(self, q: Configuration) -> Array:
        """From each node to the next."""
        return ElasticString.spans(self.parts().string, q)

    def strain(self, q: Configuration) -> Array:
        return ElasticString.strain(self.parts().string, q)

    def carried_strain(self, strain: Array) -> Array:
        return ElasticString.carried_strain(self.parts().string, strain)

    def material_velocities(self, q: Configuration, v: Velocity) -> tuple[Array, Array]:
        return ElasticString.material_velocities(self.parts().string, q, v)

    def strain_rate(self, q: Configuration, v: Velocity) -> Array:
        return ElasticString.strain_rate(self.parts().string, q, v)

    def tension(self, q: Configuration, v: Velocity) -> Array:
        return ElasticString.tension(self.parts().string, q, v)

    def viscous_tension(self, q: Configuration, v: Velocity) -> Array:
        return ElasticString.viscous_tension(self.parts().string, q, v)

    def taut_frequency(self, q: Configuration) -> Scalar:
        return ElasticString.taut_frequency(self.parts().string, q)

    def elastic_energy(self, q: Configuration) -> Scalar:
        return ElasticString.potential(self.parts().string, q)

    def body_position(self, q: Configuration) -> Array:
        """Of its centre of mass."""
        return Body.center_position(self.parts().body, q)

    def rate_of(
        self, share: Callable[[Configuration], Scalar], q: Configuration, v: Velocity
    ) -> Scalar:
        if self.reel == "locked":
            return 0.0
        length, rate = ({"deployed_length": x} for x in (self.deployed(q), self.payout_rate(v)))
        return jax.jvp(share, (length,), (rate,))[1]

    def body_share(self, q: Configuration) -> Scalar:
        return 1 - sum(self.parts().body.shares(q))

    def exit_position(self, q: Configuration) -> Array:
        _, reel, string, *_ = self.parts()
        return jax.numpy.asarray(string.start.position(q, reel))

    def exit_motion(self, q: Configuration, v: Velocity) -> tuple[Array, Scalar]:
        base, reel, string, *_ = self.parts()
        return jax.numpy.asarray(string.start.velocity(q, v, reel)), base.kinetic(q, v)

    def end_position(self, q: Configuration) -> Array:
        _, reel, string, *_ = self.parts()
        return string.end.position(q, reel)

    def end_motion(self, q: Configuration, v: Velocity) -> tuple[Array, Scalar]:
        _, reel, string, body, _ = self.parts()
        return string.end.velocity(q, v, reel), body.kinetic(q, v)

    def kinetic_energies(self, q: Configuration, v: Velocity) -> tuple[Scalar, Scalar]:
        base, reel, string, body, _ = self.parts()
        return base.kinetic(q, v) + body.kinetic(q, v) + reel.kinetic(q, v), string.kinetic(q, v)


class FlatTetherMethods(FlatMethods):
    def base_position(self, q: Configuration) -> Array:
        """Of its centre of mass."""
        return Body.center_position(self.parts().base, q)

    def carried_mass(self, q: Configuration) -> Scalar:
        return Body.carried_mass(self.parts().base, q)

    def potential(self, r: Array) -> Array:
        return type(gravity := self.parts().gravity).unit_potential(gravity, r)

    def gravity(self, r: Array) -> Array:
        return Gravity.acceleration(self.parts().gravity, r)

    def base_share(self, q: Configuration) -> Scalar:
        return sum(self.parts().base.shares(q))


def _with_overrides(
    plain: Callable[[StringModel], Parts], names: list[str]
) -> Callable[[StringModel], Parts]:
    def parts(model: StringModel) -> Parts:
        made = plain(model)
        for name in names:
            owner, method = _REPLACES[name]
            setattr(getattr(made, owner), method, getattr(model, name))
        return made

    return parts
