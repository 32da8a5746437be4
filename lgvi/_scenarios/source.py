"""From a name or a path to the table in the file."""

import os
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError, suggestion
from .._plugins import canonical, entries, look_up


class Source(NamedTuple):
    name: str
    text: str
    table: dict[str, Any]


def read_scenario(name: str) -> Source:
    """A file wins over a registered scenario of the same name."""
    path, known = Path(name), [canonical(entry.name) for entry in entries("scenario")]
    if not os.path.isfile(name):
        if canonical(name) not in known:
            hint = suggestion(canonical(path.stem), known)
            raise InputError(f"{name} is neither a file nor a registered scenario. {hint}")
        path = look_up("scenario", name)
        path = Path(path) if isinstance(path, str | os.PathLike) else path
    try:
        text = path.read_bytes().decode("utf-8-sig")
        return Source(name, text, tomllib.loads(text))
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None
