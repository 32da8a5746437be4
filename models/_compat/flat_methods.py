"""The flat methods: methods of the parts, under the names that they have on the string models.

For example, `model.nodes(q)` is `model.parts().string.nodes(q)`. Programs call and override them,
so a class decorator copies them into each shipped string model. They are then ordinary methods,
which `super()` finds, and `isinstance` still holds for the two classes here.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

import lgvi
from lgvi.typing import Array, Configuration, Covector, Scalar, Velocity

from ..common.string_fields import Parts
from ..common.string_model import StringModel
from ..parts import Body, ElasticString, Gravity, Reel

ModelClass = TypeVar("ModelClass", bound=type[StringModel])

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
# No part calls these, so an override would have no effect.
_NOT_OVERRIDABLE = (
    *("rate_of", "body_share", "base_share", "kinetic_energies"),
    *("exit_position", "exit_motion", "end_position", "end_motion"),
)


class FlatMethods(StringModel):
    """The flat methods of every string model.

    Each calls the method on the part's class and not on the part, whose own method an override
    replaces. So an override can call `super()` without calling itself.
    """

    # A program that began as a copy of a shipped model's source uses these.
    _loose, _require_whole = StringModel._cut_end, StringModel._check_uncut

    def deployed(self, q: Configuration) -> Scalar:
        return Reel.deployed(self.parts().reel, q)

    def payout_rate(self, v: Velocity) -> Scalar:
        return Reel.payout_rate(self.parts().reel, v)

    def stored_mass(self, q: Configuration) -> Scalar:
        return Reel.stored_mass(self.parts().reel, q)

    def reel_mass(self, q: Configuration) -> Scalar:
        return Reel.inertia(self.parts().reel, q)

    def drum_load(self, moment: Scalar) -> Covector:
        return Reel.drum_load(self.parts().reel, moment)

    def element_length(self, q: Configuration) -> Scalar:
        return Reel.element_length(self.parts().reel, q)

    def element_mass(self, q: Configuration) -> Scalar:
        return Reel.element_mass(self.parts().reel, q)

    def nodes(self, q: Configuration) -> Array:
        return ElasticString.nodes(self.parts().string, q)

    def spans(self, q: Configuration) -> Array:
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
        return Body.center_position(self.parts().body, q)

    def rate_of(
        self, share: Callable[[Configuration], Scalar], q: Configuration, v: Velocity
    ) -> Scalar:
        """Return the time derivative of a function of the deployed length alone."""
        if self.reel == "locked":
            return 0.0
        length, rate = ({"deployed_length": x} for x in (self.deployed(q), self.payout_rate(v)))
        return jax.jvp(share, (length,), (rate,))[1]

    def body_share(self, q: Configuration) -> Scalar:
        """Return the fraction of the mass of the body's lump that is the body's own."""
        return 1 - sum(self.parts().body.shares(q))

    def exit_position(self, q: Configuration) -> Array:
        _, reel, string, *_ = self.parts()
        return jax.numpy.asarray(string.start.position(q, reel))

    def exit_motion(self, q: Configuration, v: Velocity) -> tuple[Array, Scalar]:
        """Return the velocity of the exit point, and the kinetic energy of the base."""
        base, reel, string, *_ = self.parts()
        return jax.numpy.asarray(string.start.velocity(q, v, reel)), base.kinetic(q, v)

    def end_position(self, q: Configuration) -> Array:
        _, reel, string, *_ = self.parts()
        return string.end.position(q, reel)

    def end_motion(self, q: Configuration, v: Velocity) -> tuple[Array, Scalar]:
        """Return the velocity of the string's end, and the kinetic energy of the body."""
        _, reel, string, body, _ = self.parts()
        return string.end.velocity(q, v, reel), body.kinetic(q, v)

    def kinetic_energies(self, q: Configuration, v: Velocity) -> tuple[Scalar, Scalar]:
        """Return the kinetic energies of everything rigid, and of the deployed string."""
        base, reel, string, body, _ = self.parts()
        return base.kinetic(q, v) + body.kinetic(q, v) + reel.kinetic(q, v), string.kinetic(q, v)


class FlatTetherMethods(FlatMethods):
    """The flat methods of the tethered spacecraft, which adds those of its base and gravity."""

    def base_position(self, q: Configuration) -> Array:
        return Body.center_position(self.parts().base, q)

    def carried_mass(self, q: Configuration) -> Scalar:
        return Body.carried_mass(self.parts().base, q)

    def potential(self, r: Array) -> Array:
        return type(gravity := self.parts().gravity).unit_potential(gravity, r)

    def gravity(self, r: Array) -> Array:
        return Gravity.acceleration(self.parts().gravity, r)

    def base_share(self, q: Configuration) -> Scalar:
        """Return the fraction of the mass of the base's lump that is the tether's."""
        return sum(self.parts().base.shares(q))


def add_flat_methods(cls: ModelClass) -> ModelClass:
    """Give a model class the methods of `FlatMethods`, and make it a virtual subclass of that."""
    FlatMethods.register(copy_methods(cls, FlatMethods))
    return cls


def add_flat_tether_methods(cls: ModelClass) -> ModelClass:
    """Do the same as `add_flat_methods`, for `FlatTetherMethods`."""
    FlatTetherMethods.register(copy_methods(cls, FlatMethods, FlatTetherMethods))
    return cls


def copy_methods(cls: ModelClass, *sources: type) -> ModelClass:
    """Copy the flat methods that a class lacks into it, and let its subclasses override them."""
    for source in sources:
        for name, method in vars(source).items():
            if name in _METHODS and name not in vars(cls):
                setattr(cls, name, method)

    def init_subclass(subclass: type[StringModel]) -> None:
        super(cls, subclass).__init_subclass__()  # type: ignore[arg-type]
        _route_overrides(subclass)

    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[method-assign, assignment]
    return cls


def _route_overrides(cls: type[StringModel]) -> None:
    """Make the parts of a model call its overrides of flat methods, or refuse the class."""

    def is_overridden(name: str) -> bool:
        is_inherited = any(vars(base).get(name) is _METHODS[name] for base in cls.__mro__)
        return is_inherited and getattr(cls, name) is not _METHODS[name]

    # In `class Mine(StringPendulum, Mixin)`, the copies must not hide the mixin's overrides.
    for mixin in (base for base in cls.__bases__ if FlatMethods in base.__mro__):
        for name in _METHODS.keys() - vars(cls).keys():
            method = _METHODS[name]
            if getattr(cls, name, None) is method and getattr(mixin, name, method) is not method:
                setattr(cls, name, getattr(mixin, name))
    for name in filter(is_overridden, _NOT_OVERRIDABLE):
        raise lgvi.InputError(
            f"{cls.__name__}.{name} would be ignored, as the model is the sum of its parts. "
            "Override kinetic_energy, or assemble a model from lgvi_models.parts."
        )
    if names := list(filter(is_overridden, _REPLACES)):
        cls.parts = _with_overrides(cls.parts, names)  # type: ignore[method-assign, assignment]


def _with_overrides(
    build_parts: Callable[[StringModel], Parts], names: list[str]
) -> Callable[[StringModel], Parts]:
    """Wrap a model's `parts`, so that the named methods of the model replace those of the parts."""

    def parts(model: StringModel) -> Parts:
        built = build_parts(model)
        for name in names:
            owner, method = _REPLACES[name]
            setattr(getattr(built, owner), method, getattr(model, name))
        return built

    return parts


_METHODS = {name: getattr(FlatTetherMethods, name) for name in (*_REPLACES, *_NOT_OVERRIDABLE)}
copy_methods(FlatMethods)  # for programs that subclass it directly
