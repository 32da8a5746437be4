"""The public `animate`, which plays a run through the scene of its model's `Views`."""

import io
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from .._errors import InputError
from .._files import PathLike, atomic_write
from .._results.trajectory import Trajectory, phases_of
from ..typing import Given
from .common import as_trajectory, escape, new_figure, views_of

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_MAX_FRAMES = 3000  # all frames of a GIF are held in memory at once
_TICKS_PER_SECOND = 100  # a GIF gives durations in hundredths of a second
_MIN_FRAME_TICKS = 2  # players show a briefer frame for a tenth of a second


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
        _check_path(path)
    frames, fps = checks.count("frames", frames), checks.count("fps", fps)
    checks.require("frames", lambda n: n <= _MAX_FRAMES, f"be at most {_MAX_FRAMES}", frames)
    run = as_trajectory(run)
    renderer = _FrameRenderer(figure := new_figure(8, 4.5), phases_of(run))
    renderer.draw((schedule := _select_frames(run, frames))[0])
    animation = NotebookAnimation(figure, renderer.draw, schedule, interval=1000 / fps)
    if path is not None:
        with atomic_write(path) as draft:
            if Path(path).suffix.lower() == ".gif":
                draft.write_bytes(_encode_gif(animation, len(schedule), fps))
            else:
                _write_mp4(animation, draft, fps)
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
                model = f"The model of the phase {name!r}" if name else "This model"
                cure = "Its plugin can give one with lgvi_register_views."
                raise InputError(f"{model} has no scene to animate. {cure}")
            self._scenes[name] = scene
        self._current_phase: str | None = None

    def draw(self, frame: tuple[str, int]) -> "list[Artist]":
        """Draw the frame of this phase and row."""
        (name, i), figure = frame, self._figure
        if is_new := name != self._current_phase:
            figure.clear()
            figure.set_layout_engine("constrained")
            self._draw_row = self._scenes[name](figure, self._phases[name])
            self._current_phase = name
        self._draw_row(i)
        figure.suptitle(escape(f"{name}: " * bool(name)) + f"t = {self._phases[name].t[i]:.5g} s")
        if is_new:  # lay it out once, or the axes would shift from frame to frame
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
        return []


def _check_path(path: PathLike) -> None:
    """Raise an `InputError` unless the path ends in .gif, or in .mp4 with ffmpeg installed."""
    from matplotlib.animation import writers

    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"{path} must end in .gif or .mp4.")
    if suffix == ".mp4" and not writers.is_available("ffmpeg"):
        cure = "Install it, or ask for a .gif."
        raise InputError(f"{path} needs ffmpeg, which is not installed. {cure}")


def _encode_gif(animation: "FuncAnimation", frames: int, fps: int) -> bytes:
    """Encode a GIF that lasts frames / fps seconds, dropping frames if they would be too brief.

    It is encoded in memory, because Pillow can miss a short write to a full disk.
    """
    from matplotlib.animation import PillowWriter
    from PIL import Image

    ticks = max(_MIN_FRAME_TICKS, round(_TICKS_PER_SECOND * frames / fps))
    count = min(frames, ticks // _MIN_FRAME_TICKS)
    is_shown = iter(np.isin(range(frames), np.linspace(frames - 1, 0, count).round()))
    images = []

    class FrameGrabber(PillowWriter):
        def grab_frame(self, **options: object) -> None:
            if next(is_shown):
                self.fig.savefig(pixels := io.BytesIO(), format="rgba", dpi=self.dpi)
                image = Image.frombytes("RGBA", self.frame_size, pixels.getvalue())
                images.append(image.convert("RGB"))

        def finish(self) -> None:
            pass

    animation.save("", writer=FrameGrabber(fps))
    milliseconds = np.diff(np.arange(count + 1) * ticks // count) * 1000 // _TICKS_PER_SECOND
    options = {"append_images": images[1:], "duration": milliseconds.tolist(), "loop": 0}
    images[0].save(content := io.BytesIO(), "GIF", save_all=True, **options)
    return content.getvalue()


def _write_mp4(animation: "FuncAnimation", path: Path, fps: int) -> None:
    """Encode an MP4 with ffmpeg, and turn its failure into an `OSError`."""
    from matplotlib import rcParams

    arguments = [*rcParams["animation.ffmpeg_args"], "-f", "mp4"]  # the file has no .mp4 suffix yet
    try:
        animation.save(path, writer="ffmpeg", fps=fps, extra_args=arguments)
    except subprocess.CalledProcessError as error:
        message = error.stderr.strip().rpartition("\n")[2] or f"status {error.returncode}"
        raise OSError(f"ffmpeg failed with {message}") from error
