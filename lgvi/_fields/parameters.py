"""Makes a class's annotations the fields of a frozen dataclass that is also a JAX pytree."""

import abc
import dataclasses
import functools
import inspect
import math
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .. import checks
from .._errors import InputError, suggestion
from .._inputs.attitudes import as_scipys, is_scipys, matrices, wants_scipys
from .._inputs.numbers import SIMPLE, plain, real, require_doubles
from .._trees import Static, Tree, is_concrete
from ..typing import Given, Scalar
from .arguments import call_plainly, convert_arguments, is_array, unit_of

Check = Callable[[str, Given], Tree]
_OPTIONS = {"check", "switch"}
_NUMBERS = int | float | complex | np.ndarray | np.number | jax.Array


class ArgumentError(InputError, TypeError):
    """A missing or unknown keyword: bad input to us, and a TypeError to Python."""


def field(
    default: Given = dataclasses.MISSING, *, check: Check | None = None, switch: bool = False
) -> Any:
    """Declare a field whose value passes through `check(name, value)`. See `lgvi.checks`.

    A `switch` is the size of an optional term. At zero, `is_off` tells the model to leave it out.
    """
    metadata = {"check": check, "switch": switch}
    if default is not dataclasses.MISSING and type(default).__hash__ is None:
        return dataclasses.field(default_factory=lambda: default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@typing.dataclass_transform(kw_only_default=True, eq_default=False, frozen_default=True)
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Parameters(abc.ABC):  # noqa: B024
    """Fields that hold numbers are the leaves of the pytree; the others are its structure."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _declare_fields(cls)
        convert_arguments(cls, "initial_state")
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init=False)(cls)
        if "__init__" not in vars(cls):
            cls.__signature__ = _signature(cls)  # type: ignore[attr-defined]
        unflatten = functools.partial(_unflatten, cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, unflatten, _flatten)

    def __init__(self, **values: Given) -> None:
        require_doubles()
        cls, fields = type(self), {f.name: f for f in dataclasses.fields(self)}
        for name in values.keys() - fields.keys():
            raise ArgumentError(f"{cls.__name__} has no field {name!r}. {suggestion(name, fields)}")
        for name, spec in fields.items():
            value = values.get(name, default_of(spec))
            if value is not dataclasses.MISSING:
                value = _checked(cls, spec, value)
                if value is not None or not _is_optional(spec):
                    value = _converted(name, value, declared_types(cls)[name])
                object.__setattr__(self, name, value)
            elif spec.init:
                raise ArgumentError(f"{cls.__name__} needs a value for its field {name!r}.")
        self.__post_init__()

    def __post_init__(self) -> None:  # noqa: B027
        """The place for checks that involve several fields."""


def _declare_fields(cls: type[Parameters]) -> None:
    """Allow arrays as defaults, and let a new default keep the inherited type and check."""
    own, inherited = inspect.get_annotations(cls), {f.name: f for f in dataclasses.fields(cls)}
    for name, value in list(vars(cls).items()):
        if name in inherited and isinstance(value, property):
            raise InputError(f"{cls.__name__}.{name} is a field, and cannot become a property.")
        if name in inherited:
            own.setdefault(name, inherited[name].type)
        if name in own and "ClassVar" not in str(own[name]):
            options = inherited[name].metadata if name in inherited else {}
            if not isinstance(value, dataclasses.Field):
                setattr(
                    cls, name, field(value, **{k: options[k] for k in options.keys() & _OPTIONS})
                )
    cls.__annotations__ = own


def default_of(spec: dataclasses.Field[Any]) -> Given:
    return spec.default if spec.default_factory is dataclasses.MISSING else spec.default_factory()


def _signature(cls: type[Parameters]) -> inspect.Signature:
    def parameter(spec: dataclasses.Field[Any]) -> inspect.Parameter:
        default = default_of(spec)
        default = inspect.Parameter.empty if default is dataclasses.MISSING else default
        return inspect.Parameter(spec.name, inspect.Parameter.KEYWORD_ONLY, default=default)

    return inspect.Signature([parameter(spec) for spec in dataclasses.fields(cls) if spec.init])


@functools.lru_cache(maxsize=256)
def declared_types(cls: type[Parameters]) -> dict[str, Any]:
    def module_of(name: str) -> str:
        return next(c for c in cls.__mro__ if name in inspect.get_annotations(c)).__module__

    return {f.name: resolved_type(f.type, module_of(f.name)) for f in dataclasses.fields(cls)}


def resolved_type(annotation: Any, module: str) -> Any:
    """The type, with `| None` taken off. A name that cannot be resolved counts as Any."""
    if isinstance(annotation, str):
        holder = type("_", (), {"__annotations__": {"x": annotation}, "__module__": module})
        try:
            annotation = typing.get_type_hints(holder)["x"]
        except (NameError, AttributeError, TypeError):
            return Any
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        options = [arg for arg in typing.get_args(annotation) if arg is not type(None)]
        return options[0] if len(options) == 1 else Any
    return annotation


def _is_optional(spec: dataclasses.Field[Any]) -> bool:
    """The annotation may be text."""
    return "None" in str(spec.type) or "Optional" in str(spec.type)


def _is_structure(kind: Any) -> bool:
    if typing.get_origin(kind) in (tuple, list):
        return all(arg is ... or _is_structure(arg) for arg in typing.get_args(kind))
    return kind in (int, bool, str) or typing.get_origin(kind) is Literal


@functools.lru_cache(maxsize=256)
def _structure_names(cls: type[Parameters]) -> set[str]:
    return {name for name, kind in declared_types(cls).items() if _is_structure(kind)}


def _is_numeric(value: Given) -> bool:
    return all(isinstance(leaf, _NUMBERS) for leaf in jax.tree.leaves(value))


def _checked(cls: type[Parameters], spec: dataclasses.Field[Any], given: Given) -> Tree:
    """As plain numbers, and through the field's check."""
    name, check, value = spec.name, spec.metadata.get("check"), given
    if type(given) in SIMPLE:
        return given if check is None else check(name, given)
    kind = declared_types(cls)[name]
    wants_array = kind in (float, jax.Array, np.ndarray) or is_array(default_of(spec))
    # A field that is not declared to be an array may be meant to hold a Rotation, or a dict.
    is_meant = (typing.get_origin(kind) or kind) is dict or any(map(is_scipys, _items(value)))
    if not wants_array and wants_scipys(kind, default_of(spec)):
        value = as_scipys(name, value)
    elif wants_array or not is_meant:
        value = matrices(name, value, wants_array=wants_array)
    value = plain(name, value, unit_of(cls, name) or "1" * (kind is int))
    if check is None:
        return value
    return call_plainly(lambda x: check(name, x), {"x": value}, {"x": given})


def _items(value: Given) -> list[Given]:
    return jax.tree.leaves(value) if isinstance(value, list | tuple | dict) else [value]


def _converted(name: str, value: Given, kind: Any) -> Tree:
    if value is None and kind is not float:
        return None
    if typing.get_origin(kind) is Literal:
        return checks.choice(name, value, typing.get_args(kind))
    if kind in (bool, str) and not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}. Got {value!r}.")
    if kind is int:
        return checks.count(name, value, least=-math.inf)  # type: ignore[arg-type]
    if _is_structure(kind):
        return value
    if kind in (float, jax.Array, np.ndarray):
        return _doubles(name, value)
    return _data(name, value) if _is_numeric(value) else value


def _data(name: str, value: Given) -> Tree:
    if isinstance(value, dict):
        return {key: _data(f"{name}[{key!r}]", item) for key, item in value.items()}
    holds_parameters = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Parameters))
    if any(isinstance(leaf, Parameters) for leaf in holds_parameters):
        return value
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return _doubles(name, value)
    return jax.tree.map(functools.partial(_doubles, name), value)


def _doubles(name: str, value: Given) -> Scalar:
    value = real(name, value)
    checks.require(name, lambda x: ~np.isnan(x), "not be NaN", value)
    if isinstance(value, np.ndarray) and value.shape:
        return jax.device_put(value.copy())  # jnp.asarray would compile something for each shape
    return float(value) if value.shape == () and is_concrete(value) else jnp.asarray(value)


def data_names(instance: Parameters) -> tuple[str, ...]:
    """An instance that JAX rebuilt has them noted, as any object may be in a leaf's place."""
    attributes, structure = vars(instance), _structure_names(type(instance))
    if "_data_names" in attributes:
        return attributes["_data_names"]
    return tuple(
        name
        for name, value in attributes.items()
        if name not in structure and (isinstance(value, _NUMBERS) or _is_numeric(value))
    )


def _flatten(instance: Parameters) -> tuple[list[Any], Any]:
    names, rest = data_names(instance), dict(vars(instance))
    rest.pop("_data_names", None)
    return [rest.pop(name) for name in names], (names, Static(rest))


def _flatten_with_keys(instance: Parameters) -> tuple[list[tuple[Any, Any]], Any]:
    data, layout = _flatten(instance)
    return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), data, strict=True)), layout


def _unflatten(cls: type[Parameters], layout: Any, leaves: Iterable[Tree]) -> Parameters:
    names, structure = layout
    instance = object.__new__(cls)
    vars(instance).update(zip(names, leaves, strict=True), **structure.value, _data_names=names)
    return instance
