"""The public `animate`, which plays a run through the scene of its model's `Views`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from .._errors import InputError
from .._results.trajectory import Trajectory, phases_of
from ..typing import Given
from .common import as_trajectory, escape, new_figure, views_of
from .saving import check_animation_path, save_animation

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_MAX_FRAMES = 3000  # all frames of a GIF are held in memory at once


def animate(run: Given, path: Given = None, *, frames: int = 150, fps: int = 25) -> "FuncAnimation":
    """Animate a run with the scene of its model's `Views`, and optionally save it.

    Args:
        run: A `Trajectory`, or the path of a run's result file.
        path: A file to save the animation to. It ends in .gif, or in .mp4 if ffmpeg is installed.
        frames: The number of frames, at most 3000. They are evenly spaced in time, and each shows
            the nearest saved state, so a run with few saved states gives fewer.
        fps: The number of frames a second.

    Returns:
        A matplotlib animation, which a notebook plays.

    Raises:
        InputError: If the model has no scene, the run's file cannot be read, or `path`, `frames`
            or `fps` is not valid.
        OSError: If the animation cannot be written.

    Example:
        >>> model = lgvi.get_model("rigid-body")()
        >>> run = lgvi.simulate(model, model.initial_state(), step=0.25, duration=1)
        >>> animation = lgvi.animate(run, "body.gif", frames=2)
    """
    from matplotlib.animation import FuncAnimation

    class NotebookAnimation(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    if path is not None:
        check_animation_path(path)
    frames, fps = checks.count("frames", frames), checks.count("fps", fps)
    checks.require("frames", lambda n: n <= _MAX_FRAMES, f"be at most {_MAX_FRAMES}", frames)
    run = as_trajectory(run)
    renderer = _FrameRenderer(figure := new_figure(8, 4.5), phases_of(run))
    renderer.draw((schedule := _select_frames(run, frames))[0])
    animation = NotebookAnimation(figure, renderer.draw, schedule, interval=1000 / fps)
    if path is not None:
        save_animation(animation, path, len(schedule), fps)
    return animation


def _select_frames(run: Trajectory, frames: int) -> list[tuple[str, int]]:
    """Return the phase and the row that each frame shows, at even intervals of time.

    The rows themselves may be unevenly spaced.
    """
    phases = phases_of(run)
    rows = [(name, i) for name, phase in phases.items() for i in range(len(phase.t))]
    elapsed = abs(np.concatenate([phase.t for phase in phases.values()]) - run.t[0])
    positions = np.interp(np.linspace(0, elapsed[-1], frames), elapsed, np.arange(len(rows)))
    return [rows[i] for i in np.unique(positions.round().astype(int))]


class _FrameRenderer:
    """A renderer of frames on one figure.

    The scene is set up again for each phase, whose model and scale may differ from the last's.
    """

    def __init__(self, figure: "Figure", phases: dict[str, Trajectory]) -> None:
        self._figure, self._phases, self._scenes = figure, phases, {}
        for name, phase in phases.items():
            if (scene := views_of(phase).scene) is None:
                raise InputError(
                    f"{f'The model of the phase {name!r}' if name else 'This model'} has no scene "
                    "to animate. Its plugin can give one with lgvi_register_views."
                )
            self._scenes[name] = scene
        self._current: tuple[str, Callable[[int], None]] | None = None

    def draw(self, frame: tuple[str, int]) -> "list[Artist]":
        """Draw the frame of this phase and row."""
        (name, i), figure = frame, self._figure
        if is_new := self._current is None or self._current[0] != name:
            figure.clear()
            figure.set_layout_engine("constrained")
            self._current = name, self._scenes[name](figure, self._phases[name])
        assert self._current is not None
        self._current[1](i)
        figure.suptitle(escape(f"{name}: " * bool(name)) + f"t = {self._phases[name].t[i]:.5g} s")
        if is_new:  # lay it out once, or the axes would shift from frame to frame
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
        return []
