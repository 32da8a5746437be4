"""From a name or a path to the table in the file, however the file was saved."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError, suggestion
from .._plugins.registry import canonical, entries, look_up
from ..typing import Given
from .values import number_hint

MAX_BYTES = 2**20
MAX_NESTING = 16
_TOO_DEEP = f"it nests more than {MAX_NESTING} deep, which is the limit."
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[^.=,#\n]++){{{2 * MAX_NESTING}}}")  # slow to parse


class Source(NamedTuple):
    name: str
    text: str
    table: dict[str, Given]


def read_scenario(name: str) -> Source:
    """A file wins over a registered scenario of the same name."""
    path, known = Path(name), [canonical(entry.name) for entry in entries("scenario")]
    if not os.path.exists(name) or os.path.isdir(name):
        if canonical(name) not in known:
            hint = suggestion(canonical(path.stem), known)
            raise InputError(f"{name} is neither a file nor a registered scenario. {hint}")
        path = look_up("scenario", name)
    return parsed(name, text_of(name, path))


def text_of(name: str, path: Given) -> str:
    try:
        with (Path(path) if isinstance(path, str | os.PathLike) else path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if data.startswith(b"\x89HDF"):
            raise InputError("it is a result, not a scenario. To go on with it, use lgvi resume.")
        if len(data) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB.")
        text = _decoded(data).lstrip("\ufeff").replace("\N{NO-BREAK SPACE}", " ")
        return re.sub(r"\r\n?", "\n", text)
    except UnicodeError:
        raise InputError(f"{name}: it is not text. Save it as UTF-8.") from None
    except (OSError, InputError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', error)}") from None


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:  # UTF-16 with no mark: a scenario starts with an ASCII character
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def parsed(name: str, text: str) -> Source:
    try:
        if _LONG_DOTTED_KEY.search(re.sub(r"(?m)^[ \t]*+#.*", "", text)):
            raise InputError(_TOO_DEEP)
        table = tomllib.loads(text)
        _require_shallow(table)
    except RecursionError:
        raise InputError(f"{name}: {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: {_explained(str(error), text)}") from None
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    return Source(name, text, table)


def _require_shallow(value: Given, depth: int = 0) -> None:
    if depth > MAX_NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_shallow(item, depth + 1)


def _explained(error: str, text: str) -> str:
    """Say what was probably meant, where the line shows it."""
    place, lines = re.search(r"at line (\d+)", error), text.split("\n")
    number = int(place[1]) if place else len(lines)
    line = lines[number - 1].partition("#")[0].strip()[:200]
    key, _, value = (
        part.strip() for part in re.sub(r"^([\w.-]+)\s*:", r"\1 =", line).partition("=")
    )
    if "overwrite" in error or "twice" in error or "Duplicate" in error:
        return f"line {number}: {key} is given twice. Keep one."
    inline = re.fullmatch(r"\{\s*([\w-]+)\s*=(.*)\}", value)
    right = number_hint(inline[2] if inline else value)
    if right:
        right = f"{{ {inline[1]} = {right} }}" if inline else right
        return f"line {number}: `{line}` is not a plain number in SI units. Write {key} = {right}"
    if word := re.fullmatch(r"[“”„‘’]?([A-Za-z][\w -]*)[“”‘’]?", value):
        right = word[1].lower() if word[1].lower() in ("true", "false") else f'"{word[1]}"'
        return f"line {number}: `{line}` is not valid TOML. Write {key} = {right}"
    return (
        f"line {number}: `{line}` is not valid TOML: {error}. Numbers are plain, like 0.5 or 20e3."
    )
