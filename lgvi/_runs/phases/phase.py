"""A phase as a user gives it, and as it is once it has inherited options from the one before."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from ..._errors import InputError, suggestion
from ..._fields.parameters import ArgumentError
from ..._mechanics import Model
from ..._results.metadata import prefix_phase
from ..._solver.system import DiscreteSystem, checked_system
from ...typing import Given
from ..starting import RunOptions

ENDINGS = ("until", "duration", "ends_at")
_SAVINGS = ("save_every", "save_at", "save_interval")
_OPTIONS = (*(x for x in RunOptions._fields if x != "save_interval"), "rule", "forces", "engine")


class Phase:
    """A named part of a run, for `simulate_phases`.

    It takes the options of `simulate`, but for `progress`. Those that it does not give stay as in
    the phase before, and None takes one back. It ends by its own `duration`, counted from its
    start; by its `until`; or by `ends_at`, the names of limits or of events that stop.

    Args:
        name: A line of text, different for each phase of a run.
        model: The phase's model, whose `continue_from` makes its first state.
        **options: Those of `simulate`, and `ends_at`.

    Raises:
        InputError: If the name is no line of text, or an option is unknown.

    Example:
        >>> lgvi.Phase("coast", lgvi.get_model("rigid-body")(), step=0.1, duration=60)
        <Phase 'coast' of RigidBody: step, duration>
    """

    def __init__(self, name: str, model: Model, **options: Given) -> None:
        require_name(name)
        for key in options.keys() - {*_OPTIONS, "ends_at"}:
            hint = suggestion(key, (*_OPTIONS, "ends_at"))
            hint = "Give it to simulate_phases." if key == "progress" else hint
            raise ArgumentError(f"The phase {name!r} has no option {key!r}. {hint}")
        if isinstance(options.get("forces"), Iterator):  # later phases read them too
            options["forces"] = tuple(options["forces"])
        self.name, self.model, self._options = name, model, options

    def __repr__(self) -> str:
        return f"<Phase {self.name!r} of {type(self.model).__name__}: {', '.join(self._options)}>"


class ResolvedPhase(NamedTuple):
    """A phase with its checked system, and all its options, inherited ones too."""

    name: str
    system: DiscreteSystem
    options: RunOptions
    engine: str
    ends_at: tuple[str, ...]


def require_name(name: Given) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f'A phase\'s name must be a line of text, such as "swing". Got {name!r}.')


def require_no_phases(model: Given) -> None:
    given = model if isinstance(model, list | tuple) else [model]
    if any(isinstance(x, Phase) for x in given):
        raise InputError(
            "Phases are started by simulate_phases alone. For many such runs, call it in a loop, "
            "or write a scenario and use lgvi sweep."
        )


def require_distinct(names: list[str]) -> None:
    for name in (name for i, name in enumerate(names) if name in names[:i]):
        raise InputError(f"Two phases have the name {name!r}. Rename one.")


def inherit_options(before: Mapping[str, Given], own: Mapping[str, Given]) -> dict[str, Given]:
    """Return a phase's options. Endings are not inherited, and a way of saving ends the last."""
    dropped = ENDINGS + _SAVINGS * any(own.get(key) is not None for key in _SAVINGS)
    merged = {key: value for key, value in before.items() if key not in dropped} | dict(own)
    return {key: value for key, value in merged.items() if value is not None}


@contextmanager
def in_phase(name: str) -> Iterator[None]:
    """Put the name of a phase before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(prefix_phase(name, str(error))) from None


def resolve_phases(phases: Given) -> list[ResolvedPhase]:
    form = 'a list such as [lgvi.Phase("rise", model, step=0.01, duration=1), ...]'
    listed = list(phases) if isinstance(phases, Iterable) else []
    if not listed or not all(isinstance(phase, Phase) for phase in listed):
        raise InputError(f"phases must be {form}. Got {phases!r:.80}.")
    require_distinct([phase.name for phase in listed])
    found, given = [], dict[str, Given]()
    for phase in listed:
        given = inherit_options(given, phase._options)
        with in_phase(phase.name):
            system = checked_system(phase.model, given.get("rule"), given.get("forces", ()))
            ends_at = checked_names(given.get("ends_at", ()))
        options, engine = RunOptions.among(given), given.get("engine", "auto")
        found.append(ResolvedPhase(phase.name, system, options, engine, ends_at))
    return found


def checked_names(ends_at: Given) -> tuple[str, ...]:
    is_many = isinstance(ends_at, Iterable) and not isinstance(ends_at, str | Mapping)
    names = tuple(ends_at) if is_many else (ends_at,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f'ends_at must list names of limits or events, such as ["ground"]. Got {ends_at!r:.80}.'
        )
    return names
