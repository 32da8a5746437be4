"""The five panels of the paper's figures, and a scene of the tether in flight."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

import lgvi

from .drawing import LOCAL_AXES, add_lines, add_string, ball, box, local_frames, segments, two_views

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SNAPSHOTS = 9
_STYLES = {"total": "k-", "unstretched": "k--"}
_SIDE = [0, 2]  # the plane of the orbit


class _LocalPicture:
    """The system in the local-vertical frame of the base, in km, with the spacecraft enlarged."""

    def __init__(self, run: lgvi.Trajectory) -> None:
        seen, fields = run.observables, run.parameters
        frames = local_frames(seen["base_position"], run.v["base_lump"][0])
        self.nodes = (seen["nodes"] - seen["nodes"][:, :1]) @ frames.mT / 1e3
        self._attitudes = frames @ seen["base_attitude"], frames @ seen["body_attitude"]
        base = box(fields["base_inertia"], fields["base_mass"]) - fields["exit_point"]
        body = box(fields["body_inertia"], fields["body_mass"], fields["body_center"])
        size = max(ball(base).max(), ball(body).max())
        self.enlargement = max(1.0, float(f"{0.1 * seen['stretched_length'].max() / size:.0e}"))
        self._boxes = [edges * self.enlargement / 1e3 for edges in (base, body)]
        self.margin = size * self.enlargement / 1e3

    def spacecraft(self, i: int) -> np.ndarray:
        parts = zip(self._boxes, self._attitudes, self.nodes[i, [0, -1]], strict=True)
        return np.concatenate([origin + edges @ R[i].T for edges, R, origin in parts])


def snapshots(figure: "Figure", run: lgvi.Trajectory) -> None:
    picture, strain, axes = _LocalPicture(run), run.observables["strain"], figure.subplots()
    chosen = np.unique(np.linspace(0, len(run.t) - 1, _SNAPSHOTS).round().astype(int))
    nodes = picture.nodes[chosen][..., _SIDE]
    # Side by side, each just clear of the last.
    gaps = nodes[:-1, :, 0].max(axis=1) - nodes[1:, :, 0].min(axis=1) + 2 * picture.margin
    gaps = np.maximum(gaps, 0.55 * np.ptp(nodes[..., 1]))
    shifts = np.outer(np.cumsum([0, *gaps]), [1, 0])
    string = add_string(axes, strain[chosen])
    string.set_segments(np.concatenate([segments(n) for n in nodes + shifts[:, None]]))
    string.set_array(100 * strain[chosen].ravel())
    for i, shift in zip(chosen, shifts, strict=True):
        add_lines(axes, picture.spacecraft(i)[..., _SIDE] + shift)
    axes.update_datalim((nodes + shifts[:, None]).reshape(-1, 2))
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_xlabel(
        f"along the track (km), snapshots side by side; spacecraft × {picture.enlargement:g}"
    )
    axes.set_ylabel("above the base (km)")
    times = axes.secondary_xaxis("top", xlabel="time (s)")
    times.set_xticks(shifts[:, 0], [f"{t:.4g}" for t in run.t[chosen]])
    figure.colorbar(string, label="strain (%)", pad=0.02)


def _against_time(
    figure: "Figure", run: lgvi.Trajectory, label: str, lines: dict[str, np.ndarray]
) -> None:
    axes = figure.subplots()
    for name, values in lines.items():
        axes.plot(run.t, values, _STYLES.get(name, "-"), label=name, linewidth=0.8)
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel="time (s)", ylabel=label)
    axes.ticklabel_format(useOffset=False)
    if len(lines) > 1:
        figure.legend(loc="outside upper center", ncols=3, fontsize="small", frameon=False)


def energy_exchange(figure: "Figure", run: lgvi.Trajectory) -> None:
    parts = {
        "kinetic, spacecraft": run.observables["rigid_kinetic_energy"],
        "kinetic, tether": run.observables["tether_kinetic_energy"],
        "gravitational": run.observables["gravitational_energy"],
        "elastic": run.observables["elastic_energy"],
        "total": run.energy,
    }
    changes = {name: (values - values[0]) / 1e6 for name, values in parts.items()}
    _against_time(figure, run, "change of energy (MJ)", changes)


def energy_error(figure: "Figure", run: lgvi.Trajectory) -> None:
    change = run.energy - run.energy[0]
    work = run.work - run.work[0]
    lines = {"E − E₀": change} | ({"E − E₀ − work": change - work} if work.any() else {})
    _against_time(figure, run, "deviation of total energy (J)", lines)


def base_spin(figure: "Figure", run: lgvi.Trajectory) -> None:
    spin = dict(zip(("Ω₁", "Ω₂", "Ω₃"), run.observables["base_angular_velocity"].T, strict=True))
    _against_time(figure, run, "base's angular velocity (rad/s)", spin)


def lengths(figure: "Figure", run: lgvi.Trajectory) -> None:
    lines = {
        "stretched": run.observables["stretched_length"] / 1e3,
        "unstretched": run.observables["deployed_length"] / 1e3,
    }
    _against_time(figure, run, "deployed length (km)", lines)


def scene(figure: "Figure", run: lgvi.Trajectory) -> Callable[[int], None]:
    picture = _LocalPicture(run)
    points = np.stack([picture.nodes - picture.margin, picture.nodes + picture.margin])
    string = picture.nodes, run.observables["strain"]
    figure.supxlabel(f"spacecraft × {picture.enlargement:g}", fontsize="small")
    return two_views(figure, LOCAL_AXES, "km", points, picture.spacecraft, string)


VIEWS = lgvi.Views(
    panels=[snapshots, energy_exchange, energy_error, base_spin, lengths], scene=scene
)
