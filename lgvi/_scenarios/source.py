"""Finds, decodes and parses a scenario's file.

It accepts the encodings and line endings that editors produce, limits the size and the nesting, and
explains common mistakes in TOML.
"""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError, suggestion
from .._plugins.registry import entries, look_up, normalize
from ..typing import Given
from .values import number_hint

MAX_BYTES = 2**20
MAX_NESTING = 16
_TOO_DEEP = f"it nests more than {MAX_NESTING} deep, which is the limit."
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[^.=,#\n]++){{{2 * MAX_NESTING}}}")  # slow to parse


class ScenarioSource(NamedTuple):
    """A scenario's file: its name, its text, and its parsed but unvalidated table."""

    name: str
    text: str
    table: dict[str, Given]


def read_scenario(name: str) -> ScenarioSource:
    """Read the file with this path or, if there is none, the registered scenario of this name."""
    path, known = Path(name), [normalize(entry.name) for entry in entries("scenario")]
    if not os.path.exists(name) or os.path.isdir(name):
        if normalize(name) not in known:
            hint = suggestion(normalize(path.stem), known)
            raise InputError(f"{name} is neither a file nor a registered scenario. {hint}")
        path = look_up("scenario", name)
    return parse_source(name, read_text(name, path))


def read_text(name: str, path: Given) -> str:
    """Read a scenario's text, and normalise its line endings and no-break spaces.

    `path` may be a package resource. Errors are prefixed with `name`.
    """
    try:
        with (Path(path) if isinstance(path, str | os.PathLike) else path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if data.startswith(b"\x89HDF"):
            raise InputError("it is a result, not a scenario. To go on with it, use lgvi resume.")
        if len(data) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB.")
        text = _decode(data).lstrip("\ufeff").replace("\N{NO-BREAK SPACE}", " ")
        return re.sub(r"\r\n?", "\n", text)
    except UnicodeError:
        raise InputError(f"{name}: it is not text. Save it as UTF-8.") from None
    except (OSError, InputError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', error)}") from None


def _decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and fall back on Windows-1252."""
    encoding = json.detect_encoding(data)  # like JSON, a scenario starts with an ASCII character
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise
        return data.decode("cp1252")


def parse_source(name: str, text: str) -> ScenarioSource:
    """Parse a scenario's text as TOML, or raise an `InputError` that is prefixed with its name."""
    try:
        if _LONG_DOTTED_KEY.search(re.sub(r"(?m)^[ \t]*+#.*", "", text)):
            raise InputError(_TOO_DEEP)
        table = tomllib.loads(text)
        _require_shallow(table)
    except RecursionError:
        raise InputError(f"{name}: {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: {_explain_syntax_error(str(error), text)}") from None
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    return ScenarioSource(name, text, table)


def _require_shallow(value: Given, depth: int = 0) -> None:
    """Raise an `InputError` if tables and lists are nested more than `MAX_NESTING` deep."""
    if depth > MAX_NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_shallow(item, depth + 1)


def _explain_syntax_error(error: str, text: str) -> str:
    """Return a message for a TOML syntax error, with the likely fix if the line shows one."""
    location, lines = re.search(r"at line (\d+)", error), text.split("\n")
    number = int(location[1]) if location else len(lines)
    line = lines[number - 1].partition("#")[0].strip()[:200]
    key, _, value = map(str.strip, re.sub(r"^([\w.-]+)\s*:", r"\1 =", line).partition("="))
    if "overwrite" in error or "twice" in error or "Duplicate" in error:
        return f"line {number}: {key} is given twice. Keep one."
    inline = re.fullmatch(r"\{\s*([\w-]+)\s*=(.*)\}", value)
    if fix := number_hint(inline[2] if inline else value):
        fix = f"{{ {inline[1]} = {fix} }}" if inline else fix
        return f"line {number}: `{line}` is not a plain number in SI units. Write {key} = {fix}"
    if word := re.fullmatch(r"[“”„‘’]?([A-Za-z][\w -]*)[“”‘’]?", value):
        fix = word[1].lower() if word[1].lower() in ("true", "false") else f'"{word[1]}"'
        return f"line {number}: `{line}` is not valid TOML. Write {key} = {fix}"
    hint = "Numbers are plain, like 0.5 or 20e3."
    return f"line {number}: `{line}` is not valid TOML: {error}. {hint}"
