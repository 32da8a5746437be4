"""The flat methods: methods of the parts, under the names that they have on the string models.

For example, `model.nodes(q)` is `model.parts().string.nodes(q)`. Programs call and override them,
so a class decorator copies them into each shipped string model. They are then ordinary methods,
which `super()` finds, and `isinstance` still holds for the two classes here.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

import lgvi
from lgvi.typing import Array, Configuration, Given, Scalar, Velocity

from ..common.string_fields import Parts
from ..common.string_model import OrbitingStringModel, StringModel
from ..parts import Body, ElasticString, Gravity, Reel

ModelClass = TypeVar("ModelClass", bound=type[StringModel])
BuildParts = Callable[[StringModel], Parts]

# The part, and the method of it, that each of these calls, and that an override replaces.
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
_PART_CLASSES = {"reel": Reel, "string": ElasticString, "body": Body, "base": Body}
# No part calls these, so an override would have no effect.
_NOT_OVERRIDABLE = (
    *("rate_of", "body_share", "base_share", "kinetic_energies"),
    *("exit_position", "exit_motion", "end_position", "end_motion"),
)


class FlatMethods(StringModel):
    """The flat methods of every string model. `_delegate` adds those that only call a part's."""

    # A program that began as a copy of a shipped model's source uses these.
    _loose, _require_whole = StringModel._cut_end, StringModel._check_uncut

    def rate_of(
        self, share: Callable[[Configuration], Scalar], q: Configuration, v: Velocity
    ) -> Scalar:
        """Return the time derivative of a function of the deployed length alone."""
        if self.reel == "locked":
            return 0.0
        length = {"deployed_length": self.deployed(q)}  # type: ignore[attr-defined]
        rate = {"deployed_length": self.payout_rate(v)}  # type: ignore[attr-defined]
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
        rigid = base.kinetic(q, v) + body.kinetic(q, v) + reel.kinetic(q, v)
        return rigid + self._stored_cord_energy(q, v), string.kinetic(q, v)


class FlatTetherMethods(FlatMethods):
    """The flat methods of the tethered spacecraft, which adds those of its base and gravity."""

    def potential(self, r: Array) -> Array:
        return type(gravity := self.parts().gravity).unit_potential(gravity, r)

    def gravity(self, r: Array) -> Array:
        return Gravity.acceleration(self.parts().gravity, r)

    def base_share(self, q: Configuration) -> Scalar:
        """Return the fraction of the mass of the base's lump that is the tether's."""
        return sum(self.parts().base.shares(q))


def add_flat_methods(cls: ModelClass) -> ModelClass:
    """Copy the flat methods that a model class lacks into it, and let subclasses override them."""
    source = FlatTetherMethods if issubclass(cls, OrbitingStringModel) else FlatMethods
    for name in (_METHODS.keys() & dir(source)) - vars(cls).keys():
        setattr(cls, name, _METHODS[name])

    def init_subclass(subclass: type[StringModel]) -> None:
        super(cls, subclass).__init_subclass__()  # type: ignore[arg-type]
        _route_overrides(subclass)

    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[method-assign, assignment]
    source.register(cls)
    return cls


def _delegate(name: str, part: str, method: str) -> None:
    """Define a flat method that calls a part's method.

    It calls the function of the part's class, because an override replaces the part's own method.
    So an override can call `super()` without calling itself.
    """
    function = getattr(_PART_CLASSES[part], method)
    owner = FlatTetherMethods if part == "base" else FlatMethods

    @functools.wraps(function, assigned=["__doc__"])  # which also gives it the signature
    def flat_method(self: StringModel, *args: Given, **keywords: Given) -> Given:
        return function(getattr(self.parts(), part), *args, **keywords)

    # pickle finds a method by these names.
    flat_method.__name__, flat_method.__qualname__ = name, f"{owner.__name__}.{name}"
    setattr(owner, name, flat_method)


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


def _with_overrides(build_parts: BuildParts, names: list[str]) -> BuildParts:
    """Wrap a model's `parts`, so that the named methods of the model replace those of the parts."""

    def parts(model: StringModel) -> Parts:
        built = build_parts(model)
        for name in names:
            owner, method = _REPLACES[name]
            setattr(getattr(built, owner), method, getattr(model, name))
        return built

    return parts


for _name, (_part, _method) in _REPLACES.items():
    if _part in _PART_CLASSES:  # those of gravity are written out above
        _delegate(_name, _part, _method)
_METHODS = {name: getattr(FlatTetherMethods, name) for name in (*_REPLACES, *_NOT_OVERRIDABLE)}
add_flat_methods(FlatMethods)  # for programs that subclass it directly
