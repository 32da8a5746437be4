"""The table [sweep]: grids and random dispersions of a scenario's values."""

import itertools
import math
import re
import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .. import checks
from .._errors import InputError, suggestion
from .._inputs.attitudes import FORMS, POSE, is_rigid
from ..typing import Given
from .attitudes import as_array, between
from .draws import drawn
from .keys import Key
from .values import converted, holds_table, matched

SETTINGS = {
    "draws": Key(int, 100, "", "random draws at each point of the grid"),
    "seed": Key(int, 0, "", "of the draws"),
    "history": Key(int, 1000, "", "about how many saved states of each member go in the file"),
}
MAX_MEMBERS = 100_000
_FORMS = [  # the keys that each needs, and those that it may have
    ({"from", "to", "count"}, set[str]()),
    ({"low", "high"}, {"degrees"}),
    ({"sigma"}, {"mean", "low", "high", "degrees"}),
]
_HOW = (
    "Give a list of values, { from = 1, to = 2, count = 5 }, { low = 1, high = 2 } for a uniform "
    "draw, or { sigma = 0.1 } for a normal one, with a mean if that is not the scenario's value, "
    "and with low or high to bound it."
)
_WHOLE = (
    "An attitude or a pose is varied whole: list its tables, give two as from and to, or turn it "
    "with { sigma = [0.1, 0.1, 0.1] }. Three more numbers there move a pose."
)

Values = dict[str, Given]  # by a path such as "parameters.body_mass"


class SweepTable(NamedTuple):
    settings: dict[str, int]  # those that were given
    varied: dict[str, Given]  # a list or a table of one of the forms, by path

    @classmethod
    def parse(cls, table: Given, keys: dict[str, Key]) -> "SweepTable":
        """`keys` has all that can be varied, by path."""
        if not isinstance(table, dict):
            raise InputError("sweep must be one table, headed [sweep].")
        sweep = cls({}, {})
        for path, value in _by_path(table, keys):
            if name := matched(path, SETTINGS):
                count = converted(f"sweep.{name}", value, int, None)
                sweep.settings[name] = checks.count(f"sweep.{name}", count, int(name != "seed"))
            elif (name := matched(path, keys)) and name not in sweep.varied:
                sweep.varied[name] = _variation(f"sweep.{name}", value, keys[name])
            elif name:
                raise InputError(f"sweep.{name} is given twice, in different spellings. Keep one.")
            else:
                homes = [key for key in keys if matched(path, [key.rpartition(".")[2]])]
                hint = suggestion(homes[0] if homes else path[:100], [*SETTINGS, *keys])
                raise InputError(f"unknown key sweep.{path[:100]}. {hint}")
        return sweep

    def updated(self, change: "SweepTable") -> "SweepTable":
        return SweepTable(self.settings | change.settings, self.varied | change.varied)

    def setting(self, name: str) -> int:
        return self.settings[name] if name in self.settings else SETTINGS[name].default

    def members(
        self, nominal: Values, keys: dict[str, Key], accepts: Callable[[Values], bool]
    ) -> list[Values]:
        """Each point of the grid gets the same draws, so points differ by nothing else."""
        if not self.varied:
            example = next((path for path, key in keys.items() if key.kind is float), "run.step")
            raise InputError(
                "there is nothing to sweep. Add a table [sweep] with a line such as "
                f"{example} = [1, 2], or pass it with --set, after 'sweep.'."
            )
        random = self.random_paths()
        grid = {path: form for path, form in self.varied.items() if path not in random}
        if not random and "draws" in self.settings:
            raise InputError(f"sweep.draws is set, but nothing is drawn at random. {_HOW}")
        draws = self.setting("draws") if random else 1
        total = draws * math.prod(
            len(v) if isinstance(v, list) else v["count"] for v in grid.values()
        )
        if total > MAX_MEMBERS:
            raise InputError(f"the sweep has {total:,} members, and the limit is {MAX_MEMBERS:,}.")
        points = [_points(path, form, keys[path]) for path, form in grid.items()]
        corner = {path: values[0] for path, values in zip(grid, points, strict=True)}

        def draws_of(path: str) -> list[Given]:
            """Each key has a stream of its own, which more keys or more draws leave as it was."""
            seed = [self.setting("seed"), zlib.crc32(path.encode())]
            problem = path, self.varied[path], keys[path], nominal[path]
            return drawn(*problem, draws, seed, lambda value: accepts(corner | {path: value}))

        found = {path: draws_of(path) for path in random}
        return [
            dict(zip(grid, point, strict=True)) | {path: found[path][i] for path in found}
            for point in itertools.product(*points)
            for i in range(draws)
        ]

    def random_paths(self) -> list[str]:
        return [
            k for k, form in self.varied.items() if isinstance(form, dict) and "count" not in form
        ]

    def advice_on_bounds(self, fault: str, keys: Iterable[str]) -> str:
        """For a member that is refused, if a normal draw may be why."""
        normal = [path for path in self.random_paths() if "sigma" in self.varied[path]]
        named = [path for path in normal if re.search(rf"\b{path.rpartition('.')[2]}\b", fault)]
        is_of_another = not named and any(f"] {key} must " in fault for key in keys)
        if not normal or is_of_another:
            return ""
        path = (named or normal)[0]
        cause = "It is drawn at random" if named else f"If the draw of {path} is the cause"
        return (
            f" {cause}: lower its sigma, or bound it with low, high or both, as in {path} = "
            f"{{ sigma = {self.varied[path]['sigma']}, low = ..., high = ... }}."
        )


def _by_path(
    table: dict[str, Given], keys: dict[str, Key], prefix: str = ""
) -> list[tuple[str, Given]]:
    """TOML turns a dotted key into nested tables."""
    groups = {key.rsplit(".", n + 1)[0] for key in keys for n in range(key.count("."))}
    found = []
    for name, value in table.items():
        if isinstance(value, dict) and matched(prefix + name, groups):
            found += _by_path(value, keys, f"{prefix}{name}.")
        else:
            found.append((prefix + name, value))
    return found


def _variation(name: str, value: Given, key: Key) -> Given:
    if isinstance(value, list) and value:
        return [key.converted(name, item) for item in value]
    form = {part.lower(): x for part, x in value.items()} if isinstance(value, dict) else {}
    if not any(needed <= form.keys() <= needed | more for needed, more in _FORMS):
        how = _HOW if form.keys().isdisjoint({*FORMS, *POSE}) else _WHOLE
        raise InputError(f"{name} cannot be {value!r:.80}. {how}")
    is_choice = key.kind in (bool, str) or isinstance(key.default, bool | str)
    if is_choice or (key.kind is int and "count" not in form):
        raise InputError(f"{name} does not vary smoothly, so give a list of its values.")
    shapes = set()
    for part in sorted(form.keys() - {"degrees"}):
        may_be_attitude = part in ("mean", "from", "to")
        if holds_table(form[part]) and not may_be_attitude:
            raise InputError(f"{name}.{part} must be a number or an array of them.")
        form[part] = converted(f"{name}.{part}", form[part], np.ndarray, None)
        numbers = checks.array(f"{name}.{part}", form[part])
        if part not in ("count", "mean"):  # an attitude's mean is not shaped like its angles
            shapes.add(numbers.shape)
    converted(f"{name}.degrees", form.get("degrees", False), bool, None)
    if "count" in form:
        form["count"] = checks.count(f"{name}.count", form["count"], least=2)
    if len(shapes - {()}) > 1:
        raise InputError(f"{name} must have single numbers, or arrays of one shape.")
    if "sigma" in form:
        checks.require(f"{name}.sigma", lambda x: x >= 0, "be zero or positive", form["sigma"])
    if {"low", "high"} <= form.keys():
        checks.require(f"{name}.low", np.less_equal, "not exceed high", form["low"], form["high"])
    return form


def _points(path: str, form: Given, key: Key) -> list[Given]:
    if isinstance(form, list):
        return form
    name, ends = f"sweep.{path}", [form["from"], form["to"]]
    are_turned = [
        is_rigid(A) and not np.allclose(A, A.mT) for A in (as_array(name, x) for x in ends)
    ]
    if holds_table(ends) or any(are_turned):
        return between(name, form["from"], form["to"], form["count"])
    points = np.linspace(form["from"], form["to"], form["count"]).tolist()
    if key.kind is int and not all(point.is_integer() for point in points):
        raise InputError(f"sweep.{path} takes whole numbers, so change count, or give a list.")
    return [converted(f"sweep.{path}", point, key.kind, key.default) for point in points]
