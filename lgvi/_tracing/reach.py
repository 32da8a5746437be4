"""A fingerprint of all that a user's code can reach, which is far quicker to take than a trace.

It follows fields, closures, the globals that the code loads, and those attributes of classes and
modules that any of the code names. What it cannot see into, such as a clock or a file, makes it
unsure. It only ever errs towards seeing a change.
"""

import builtins
import dis
import functools
import itertools
import logging
import operator
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from .witness import Witness

# What these compute depends on their arguments alone, but for the exceptions below.
_PURE_PACKAGES = {
    *("lgvi", "jax", "jaxlib", "numpy", "scipy", "builtins", "math", "cmath", "operator"),
    *("_operator", "functools", "_functools", "itertools", "collections", "_collections", "abc"),
    *("dataclasses", "typing", "types", "enum", "fractions", "copy", "contextlib", "warnings"),
    *("_warnings", "logging", "astropy", "pint", "unyt"),
}
_IMPURE_MODULES = ("numpy.random", "scipy.io", "scipy.stats")
_IMPURE_NAMES = {
    *("open", "input", "eval", "exec", "globals", "__import__"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap"),
}
_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller"}
_OWN_DERIVATIVES = {"custom_jvp", "custom_vjp", "custom_gradient", "defjvp", "defvjp"}
_NEVER_TRACED = {
    *("initial_state", "glossary", "_abc_impl", "__post_init__", "__init__", "__repr__"),
    *("__setattr__", "__delattr__", "__init_subclass__"),
}
_GENERATORS = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random
_PLAIN_SIZE = type("Plain", (), {}).__basicsize__  # a larger object has more than its __dict__
_CONSTRUCTORS = ("__init__", "__post_init__")
_OF_A_FUNCTION = ("__code__", "__defaults__", "__kwdefaults__", "__dict__")
# All that can change in these is witnessed, or lies in objects that they hold.
_FIXED = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.MethodType),
    *(property, staticmethod, classmethod, types.UnionType, types.GetSetDescriptorType),
)
_bases = operator.attrgetter("__bases__")
_MOST_CODE = 64
_CODE: dict[tuple[tuple[object, ...], frozenset[str]], "Reach"] = {}
_MOST_OBJECTS = 20_000  # past this many, a trace is the quicker


class Reach:
    """The fingerprint of some values, taken now.

    Attributes:
        mark: It changes if anything within reach does.
        draws: The same, for the generators of random numbers alone.
        is_sure: Whether nothing was out of sight.
        has_own_derivatives: Whether some of the code runs only once it is differentiated.
        parts: The mark of each user's function, and of each attribute of a class or a module.
    """

    def __init__(self, *values: object) -> None:
        self.draws, self.is_sure, self.has_own_derivatives = 0, True, False
        self.parts: list[tuple[object, str, int]] = []
        self._seen: dict[int, tuple[object, int]] = {}  # it holds each object, so no id is reused
        self._names: set[str] = set()
        self._types: set[type] = set()
        self._owners: list[tuple[type | types.ModuleType, set[str]]] = []
        self._witness = Witness()  # of functions, classes and modules
        self._data: list[tuple[object, int]] = []  # all else that may change, with its mark
        try:
            self.mark = hash((self._of(values), self._of_code()))
        except RecursionError:
            self.mark = self._unsure()
        self.has_own_derivatives |= not _OWN_DERIVATIVES.isdisjoint(self._names)

    def _of_code(self) -> int:
        """Of the classes and modules found so far. They seldom change, so that is tried first."""
        if not self._owners:
            return 0
        key = tuple([owner for owner, _ in self._owners]), frozenset(self._names)
        code = _CODE.get(key)
        if code is None or not code._is_as_it_was():
            code = Reach()
            code._owners, code._names, code._types = self._owners, set(self._names), self._types
            code.mark = code._of_named_attributes()
            code.has_own_derivatives |= not _OWN_DERIVATIVES.isdisjoint(code._names)
            if len(_CODE) > _MOST_CODE:
                _CODE.clear()
            _CODE[key] = code
        self.parts += code.parts
        self.draws, self.is_sure = hash((self.draws, code.draws)), self.is_sure and code.is_sure
        self.has_own_derivatives |= code.has_own_derivatives
        return code.mark

    def _is_as_it_was(self) -> bool:
        now = Reach()
        is_same = self.is_sure and self._witness.holds()
        return is_same and all(now._of(value) == mark for value, mark in self._data) and now.is_sure

    def _unsure(self, _: object = None) -> int:
        self.is_sure = False
        return 0

    def _of(self, value: object) -> int:
        kind: type = type(value)
        if kind in _ATOMS:
            return hash(repr(value))  # which tells 1 from 1.0, and −1 from −2, as hash does not
        seen, key = self._seen, id(value)
        if key in seen:
            return seen[key][1]
        if len(seen) > _MOST_OBJECTS:
            return self._unsure()
        seen[key] = value, 0  # for a cycle to find
        mark = _reader(kind)(self, value)
        seen[key] = value, mark
        if not issubclass(kind, _FIXED):
            self._data.append((value, mark))
        return mark

    def _of_each(self, values: Iterable[object]) -> int:
        return hash(tuple(map(self._of, values)))

    def _of_sequence(self, values: Iterable[object]) -> int:
        return hash((type(values), *map(self._of, values)))

    def _of_mapping(self, values: Mapping[object, object]) -> int:
        return hash((self._of_each(values), self._of_each(values.values())))

    def _of_array(self, array: np.ndarray | np.generic) -> int:
        contents = self._of(array.tolist()) if array.dtype.hasobject else array.tobytes()
        return hash((array.dtype, array.shape, contents))

    def _of_jax_array(self, array: jax.Array) -> int:
        if array.is_deleted():
            return 0
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        return self._of_array(np.asarray(jax.random.key_data(array) if is_key else array))

    def _of_function(self, function: types.FunctionType) -> int:
        read, scope, cells = self._witness.read, function.__globals__, function.__closure__ or ()
        held, module = (
            self._of_each([read(_contents, cell) for cell in cells]),
            scope.get("__name__"),
        )
        if _is_pure(module):  # but it may wrap a user's, as jax.grad's result does
            self.is_sure &= function.__name__ not in _IMPURE_NAMES
            return hash((id(function.__code__), held))
        if _is_of_the_system(module):
            return self._unsure()
        source, *loaded = (read(function.__getattribute__, name) for name in _OF_A_FUNCTION)
        code = _read(source)
        self._names |= code.names
        self.is_sure &= not code.has_impure_imports
        self._witness.watch(function.__dict__)
        loaded = [x or None for x in loaded] + [read(scope.get, name) for name in code.globals]
        loaded += [read(_BUILTINS.get, name) for name in code.globals if name not in scope]
        mark = hash((code.number, held, *map(self._of, loaded)))
        self.parts.append((function, "", mark))
        return mark

    def _of_builtin(self, function: types.BuiltinFunctionType) -> int:
        owner = getattr(function, "__self__", None)
        if owner is not None and not isinstance(owner, types.ModuleType):
            return hash((function.__name__, self._of(owner)))
        is_pure = _is_pure(function.__module__) and function.__name__ not in _IMPURE_NAMES
        return id(function) if is_pure else self._unsure()

    def _of_module(self, module: types.ModuleType) -> int:
        self._owners.append((module, set()))
        return id(module)

    def _of_class(self, cls: type) -> int:
        """One that is named may be called. A model's constructor only checks its fields."""
        makers = [] if _is_model(cls) else [x for x in cls.__mro__ if not _is_library_class(x)]
        found = [self._witness.read(vars(x).get, name) for x in makers for name in _CONSTRUCTORS]
        return hash((self._of_type(cls), self._of_each(found)))

    def _of_type(self, cls: type) -> int:
        if cls in self._types:
            return id(cls)
        self._types.add(cls)
        if _is_of_the_system(cls.__module__) and _is_where_it_says(cls):
            return self._unsure()
        if not _is_library_class(cls):
            self._owners.append((cls, set()))
            self._names |= _called_unnamed(cls)
            for base in self._witness.read(_bases, cls):
                self._of_type(base)
        return id(cls)

    def _of_named_attributes(self) -> int:
        """Each attribute may name more, and lead to more owners."""
        total, known = 0, None
        while known != (known := (len(self._names), len(self._owners))):
            for owner, done in self._owners:
                attributes = vars(owner)
                is_library = not isinstance(owner, type) and _is_pure(owner.__name__)
                if not (is_library or done):
                    self._witness.watch(attributes)
                names = attributes.keys() & self._names
                if not is_library and not _ANY_ATTRIBUTE.isdisjoint(self._names):
                    names |= {x for x in attributes.keys() - _NEVER_TRACED if x[:2] != "__"}
                for name in sorted(names - done):
                    value = self._witness.read(attributes.get, name)
                    if is_library and callable(value):
                        mark = self._unsure() if name in _IMPURE_NAMES else id(value)
                    elif name[:2] != "__" or callable(value):
                        self.parts.append((owner, name, mark := self._of(value)))
                    else:
                        continue
                    total += hash((id(owner), name, mark))
                done |= names
        return total

    def _of_generator(self, generator: object) -> int:
        if isinstance(generator, random.SystemRandom):
            return self._unsure()
        generator = getattr(generator, "bit_generator", generator)
        mark = self._of(generator.__getstate__())
        self.draws = hash((self.draws, mark))
        return mark

    def _of_object(self, value: object) -> int:
        kind, attributes = type(value), getattr(value, "__dict__", None)
        self.has_own_derivatives |= isinstance(value, jax.custom_jvp | jax.custom_vjp)
        is_plain = attributes is not None and kind.__basicsize__ <= _PLAIN_SIZE
        is_plain = is_plain and not kind.__itemsize__
        if not is_plain and attributes and "__wrapped__" in attributes:  # jax.jit, functools.cache
            misses = value.cache_info().misses if hasattr(value, "cache_info") else 0
            return hash((self._of(attributes["__wrapped__"]), misses))
        hidden = 0 if is_plain else self._of_hidden(value)
        return hash((self._of_type(kind), self._of(attributes), hidden))

    def _of_hidden(self, value: object) -> int:
        """The state that is not in attributes, as far as pickle would see it."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # a class may refuse in any way
            return self._unsure()
        if isinstance(recipe, str):  # the name of something that exists once
            module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
            return id(value) if _is_pure(module) else self._unsure()
        return self._of_each([*recipe[1:3], *(list(items or ()) for items in recipe[3:5])])


def _attributes(*names: str) -> Callable[[Reach, object], int]:
    return lambda reach, value: reach._of_each([getattr(value, name) for name in names])


_ATOMS = {type(None), bool, int, float, complex, str, bytes, range, type(...)}
_BUILTINS = vars(builtins)
_EXACTLY: dict[type, Callable[..., int]] = {
    **dict.fromkeys((tuple, list, set, frozenset, deque), Reach._of_sequence),
    **dict.fromkeys((dict, types.MappingProxyType), Reach._of_mapping),
    np.ndarray: Reach._of_array,
    object: lambda _, value: id(value),
    jax.ShapeDtypeStruct: lambda _, value: hash((value.shape, value.dtype)),
}
_BY_BASE: dict[type | types.UnionType, Callable[..., int]] = {
    types.FunctionType: Reach._of_function,
    types.ModuleType: Reach._of_module,
    type: Reach._of_class,
    Tracer: Reach._unsure,
    jax.Array: Reach._of_jax_array,
    np.generic: Reach._of_array,
    _GENERATORS: Reach._of_generator,
    types.BuiltinFunctionType: Reach._of_builtin,
    types.MethodType: _attributes("__func__", "__self__"),
    staticmethod | classmethod: _attributes("__func__"),
    property: _attributes("fget"),
    functools.cached_property: _attributes("func"),
    functools.partial: _attributes("func", "args", "keywords"),
    np.dtype | types.UnionType | types.GenericAlias: lambda _, value: hash(value),
    logging.Logger | types.MemberDescriptorType | types.GetSetDescriptorType: lambda _, value: 0,
}


@functools.lru_cache(maxsize=1024)
def _reader(kind: type) -> Callable[..., int]:
    inherited = (reader for base, reader in _BY_BASE.items() if issubclass(kind, base))
    return _EXACTLY.get(kind) or next(inherited, Reach._of_object)


@functools.lru_cache(maxsize=1024)
def _is_pure(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _PURE_PACKAGES and not str(module).startswith(_IMPURE_MODULES)


@functools.lru_cache(maxsize=1024)
def _is_of_the_system(module: str | None) -> bool:
    """The rest of Python's own library leads to files, clocks and the environment."""
    return (module or "").partition(".")[0] in sys.stdlib_module_names and not _is_pure(module)


def _is_where_it_says(cls: type) -> bool:
    """A class that a user made by calling `type` has the module of the code that made it."""
    return getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls


@functools.lru_cache(maxsize=1024)
def _is_library_class(cls: type) -> bool:
    return _is_pure(cls.__module__) and (_is_where_it_says(cls) or cls.__module__ == "builtins")


@functools.lru_cache(maxsize=1024)
def _is_model(cls: type) -> bool:
    """Or a force."""
    return any("__post_init__" in vars(base) for base in cls.__mro__ if _is_library_class(base))


@functools.lru_cache(maxsize=1024)
def _inherited_names(cls: type) -> frozenset[str]:
    names = {name for base in cls.__mro__ if _is_library_class(base) for name in vars(base)}
    return frozenset({*names, "group", "order", "symmetric"} - _NEVER_TRACED - _ANY_ATTRIBUTE)


def _called_unnamed(cls: type) -> frozenset[str]:
    """What Python itself, or a library's base class, may look up."""
    return _inherited_names(cls) | _special(tuple(vars(cls)))


@functools.lru_cache(maxsize=1024)
def _special(names: tuple[str, ...]) -> set[str]:
    return {name for name in names if name[:2] == "__"} - _NEVER_TRACED - _ANY_ATTRIBUTE


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


class _Code(NamedTuple):
    number: int
    globals: tuple[str, ...]
    names: frozenset[str]
    has_impure_imports: bool


_numbers = itertools.count()


@functools.lru_cache(maxsize=8192)
def _read(code: types.CodeType) -> _Code:
    """With the functions that are defined inside it."""
    inner = [_read(value) for value in code.co_consts if isinstance(value, types.CodeType)]
    steps = list(dis.get_instructions(code))
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    names = frozenset(code.co_names).union(*(part.names for part in inner))
    is_pure = all(map(_is_pure, imported)) and names.isdisjoint({"random", "stats", *_IMPURE_NAMES})
    return _Code(
        next(_numbers),
        tuple(sorted(loaded.union(*(part.globals for part in inner)))),
        names,
        bool(imported and not is_pure) or any(part.has_impure_imports for part in inner),
    )
