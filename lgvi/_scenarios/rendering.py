"""A scenario as TOML, with every key that it could have, each explained."""

import itertools
import json
import re
import typing
from typing import Literal

import numpy as np

from ..typing import Given
from .keys import REQUIRED, Key
from .scenario import LISTS, Scenario

_COMMENT_COLUMN = 36


def rendered(scenario: Scenario, original: str) -> str:
    """The original's opening comment is kept."""
    lines = list(itertools.takewhile(lambda line: line.startswith("#"), original.split("\n")))
    lines.append(f"model = {_toml(scenario.model)}")
    for section, keys in scenario.keys().items():
        if section in scenario.listed:
            part = section.partition(".")[0]
            setting = f"{LISTS[part]} = {_toml(scenario.listed[section])}"
            hint = " ".join(f"in --set: {section}.KEY".split())
            lines += ["", f"[[{part}]]", f"{setting:<{_COMMENT_COLUMN}}  # {hint}"]
        else:
            lines += ["", f"[{section}]"]
        for name, key in keys.items():
            try:
                setting = (
                    f"{_key(name)} = {_toml(scenario.sections[section].get(name, key.default))}"
                )
            except TypeError:
                setting = f"# {name} ="
            comment = _comment(key)
            lines.append(f"{setting:<{_COMMENT_COLUMN}}  # {comment}" if comment else setting)
    if swept := scenario.sweep.settings | scenario.sweep.varied:
        lines += ["", "[sweep]"]
        lines += [f"{'.'.join(map(_key, k.split('.')))} = {_toml(x)}" for k, x in swept.items()]
    return "\n".join(lines) + "\n"


def _comment(key: Key) -> str:
    text = key.meaning + (f" ({key.unit})" if key.unit not in ("", "1") else "")
    if typing.get_origin(key.kind) is Literal:
        text += ": " + " or ".join(map(_toml, typing.get_args(key.kind)))
    return " ".join(text.lstrip(": ").split())


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Given) -> str:
    if value is None or value is REQUIRED:
        raise TypeError("there is no value")
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if hasattr(value, "tolist"):
        return _toml(value.tolist())
    if not isinstance(value, int | float):
        raise TypeError(f"TOML has no {type(value).__name__}")
    large = isinstance(value, float) and abs(value) >= 1e9
    return np.format_float_scientific(value, trim="-") if large else repr(value)
