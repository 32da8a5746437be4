"""Moving pictures of a run."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from .._errors import InputError
from .sources import as_run, new_figure, views_of

_MOST_FRAMES = 3000  # a GIF is held in memory whole


def animate(run: Any, path: Any = None, *, frames: int = 150, fps: int = 25) -> Any:
    """A matplotlib animation of a `Trajectory`, or of a result file, which a notebook plays.

    Given a `path` that ends in .gif, or in .mp4 where ffmpeg is installed, it is saved there too.
    """
    from matplotlib.animation import FuncAnimation

    class Film(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    writer = None if path is None else _writer_for(Path(path))
    frames, fps = checks.count("frames", frames), checks.count("fps", fps)
    checks.require("frames", lambda n: n <= _MOST_FRAMES, f"be at most {_MOST_FRAMES}", frames)
    run = as_run(run)
    scene = views_of(run).scene
    if scene is None:
        raise InputError(
            "This model has no scene to animate. Its plugin can give one with lgvi_register_views."
        )
    figure = new_figure(8, 4.5)
    draw = scene(figure, run)

    def show(i: int) -> list[Any]:
        draw(i)
        figure.suptitle(f"t = {run.t[i]:.5g} s")
        return []

    # Lay it out once, or the axes would shift from frame to frame.
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    indices = np.unique(np.linspace(0, len(run.t) - 1, frames).round().astype(int))
    film = Film(figure, show, indices.tolist(), interval=1000 / fps)
    if path is not None:
        film.save(path, writer=writer, fps=fps)
    return film


def _writer_for(path: Path) -> str:
    from matplotlib.animation import writers

    writer = {".gif": "pillow", ".mp4": "ffmpeg"}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path} must end in .gif or .mp4.")
    if not writers.is_available(writer):
        raise InputError(
            f"{path} needs {writer}, which is not installed. Install it, or ask for a .gif."
        )
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path} cannot be written, as its folder does not exist.")
    return writer
