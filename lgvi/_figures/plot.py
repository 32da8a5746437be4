"""Figures of a run."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError, suggestion
from .._files import PathLike
from .._plugins.views import Panel
from .._results import Trajectory
from .labels import literal, with_unit
from .sources import as_run, new_figure, views_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED_LINES = 9
_MOST_BY_DEFAULT = 4


def plot_run(source: Trajectory | PathLike, observables: Sequence[str] | None) -> "Figure":
    run = as_run(source)
    panels = list(views_of(run).panels) if observables is None else []
    panels = panels or _standard_panels(run, observables)
    odd = len(panels) % 2
    rows = len(panels) // 2 + odd
    figure = new_figure(11, 3.2 * rows)
    grid = figure.add_gridspec(rows, 2)
    for i, panel in enumerate(panels):
        place = grid[0, :] if odd and i == 0 else grid[(i + odd) // 2, (i + odd) % 2]
        panel(figure.add_subfigure(place), run)
    return figure


def _standard_panels(run: Trajectory, names: Sequence[str] | None) -> list[Panel]:
    if names is None:
        small = [name for name, values in run.observables.items() if 0 < values[0].size <= 3]
        names = small[:_MOST_BY_DEFAULT]
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in run.observables:
            raise InputError(
                f"There is no observable {name!r}. {suggestion(name, run.observables)}"
            )
    momenta = [_momenta] if run.momentum else []
    return [_energy_error, *momenta, *(partial(_observable, name) for name in names)]


def _against_time(
    figure: "Figure", run: Trajectory, label: str, lines: dict[str, np.ndarray]
) -> None:
    axes = figure.subplots()
    for name, values in lines.items():
        axes.plot(run.t, values, label=literal(name), linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel=literal(label))
    axes.locator_params(axis="x", nbins=5)
    if 1 < len(lines) <= _MOST_NAMED_LINES:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _energy_error(figure: "Figure", run: Trajectory) -> None:
    _against_time(figure, run, "E − E₀ − work (J)", {"": run.energy - run.energy[0] - run.work})


def _momenta(figure: "Figure", run: Trajectory) -> None:
    units = ", ".join(sorted({run.units.get(name, "") for name in run.momentum} - {""}))
    which = f"momentum {next(iter(run.momentum))}" if len(run.momentum) == 1 else "momentum"
    changes = {name: values - values[0] for name, values in run.momentum.items()}
    _against_time(figure, run, with_unit(f"change of {which}", units), changes)


def _observable(name: str, figure: "Figure", run: Trajectory) -> None:
    values = run.observables[name]
    lines = {str(list(index)): values[:, *index] for index in np.ndindex(*values.shape[1:])}
    _against_time(figure, run, with_unit(name, run.units.get(name, "")), lines)
