"""Plots a sweep: for each observable, the members' histories and the spread of the final values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError, suggestion
from .._figures.common import MAX_PANELS, TIME_LABEL, escape, new_figure, with_unit
from .._files import PathLike
from .._results.netcdf import legal_name
from .reader import SweepReader

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 100


def plot_sweep(path: PathLike, observables: Sequence[str] | None) -> "Figure":
    """Plot a row of two panels for each observable, over the members that finished or stopped.

    The left panel has the histories. The right one has the final values against the swept value if
    that is a single number, and else their empirical distribution function.
    """
    with SweepReader(path) as sweep:
        members = np.flatnonzero(sweep.succeeded)
        if not len(members):
            raise InputError(f"No member of {path} has finished, so there is nothing to draw.")
        finals = {
            name.removeprefix("final."): values[members]
            for name, values in sweep.outcomes().items()
            if name.startswith("final.") and name != "final.t"
        }
        names = _select_outcomes(finals, observables)
        shown = members[np.unique(np.linspace(0, len(members) - 1, _MAX_LINES).astype(int))]
        times = sweep.history("t", shown)
        swept_label, swept_values = _swept_scalar(sweep, members)
        figure = new_figure(11, 2.8 * len(names))
        figure.suptitle(f"{len(members)} of {sweep.count} members")
        rows = figure.subplots(len(names), 2, width_ratios=(2, 1), squeeze=False)
        for name, (left, right) in zip(names, rows, strict=True):
            variable = name.partition("[")[0] if name.endswith("]") else name
            label = escape(with_unit(name, sweep.unit(variable := _history_name(variable, sweep))))
            lines = sweep.history(variable, shown)
            lines = lines.reshape(*lines.shape[:2], -1)[..., _entry_index(name, finals)]
            left.plot(times.T, lines.T, "C0", linewidth=0.6, alpha=0.5)
            left.set(xlabel=TIME_LABEL, ylabel=label)
            ends = finals.get(name, lines[np.arange(len(lines)), np.isfinite(lines).sum(1) - 1])
            if len(ends) == len(swept_values):
                right.plot(swept_values, ends, ".")
                right.set(xlabel=escape(swept_label), ylabel="at the end")
            else:
                right.plot(np.sort(ends), np.linspace(0, 1, len(ends)), ".-")
                right.set(xlabel="at the end", ylabel="share of members below")
    return figure


def _history_name(name: str, sweep: SweepReader) -> str:
    """Return the variable that holds an outcome's history, which for "phases.swing.x" is "x"."""
    return name.split(".", 2)[2] if name.startswith("phases.") and sweep.has_phases else name


def _select_outcomes(finals: dict[str, np.ndarray], names: Sequence[str] | None) -> list[str]:
    """Return the outcomes to plot. The default prefers scalars that differ between members."""
    if names is None:
        differs = {name: values.min() < values.max() for name, values in finals.items()}
        rank = {x: (not differs[x], x.startswith("phases."), x.endswith("]")) for x in finals}
        return sorted(finals, key=lambda name: rank[name])[:MAX_PANELS] or ["energy"]
    chosen = []
    for name in map(legal_name, [names] if isinstance(names, str) else names):
        entries = [key for key in finals if key == name or key.startswith(f"{name}[")]
        if not entries:
            hint = suggestion(name, finals)
            raise InputError(f"There is no observable {name!r} of 1 to 3 entries. {hint}")
        chosen += entries
    return chosen or ["energy"]


def _entry_index(name: str, finals: dict[str, np.ndarray]) -> int:
    """Return the flat index of an entry, such as "position[2]", within its observable."""
    siblings = [key for key in finals if key.partition("[")[0] == name.partition("[")[0]]
    return siblings.index(name) if name in siblings else 0


def _swept_scalar(sweep: SweepReader, members: np.ndarray) -> tuple[str, list[float]]:
    """Return the label and the members' values of the swept key, if it is the only one and scalar.

    Otherwise both are empty.
    """
    inputs = sweep.inputs()
    (path, *others), values = inputs[0], [next(iter(inputs[i].values())) for i in members]
    if others or not all(isinstance(value, int | float) for value in values):
        return "", []
    return with_unit(path, sweep.unit(path)), values
