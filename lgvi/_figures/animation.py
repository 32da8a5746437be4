"""Moving pictures of a run."""

from typing import Any

import numpy as np

from .. import checks
from .._errors import InputError
from ..typing import Given
from .saving import check_film_name, save_film
from .sources import as_run, new_figure, views_of

_MOST_FRAMES = 3000  # a GIF is held in memory whole


def animate(run: Given, path: Given = None, *, frames: int = 150, fps: int = 25) -> Any:
    """A matplotlib animation of a `Trajectory`, or of a result file, which a notebook plays.

    Given a `path` that ends in .gif, or in .mp4 where ffmpeg is installed, it is saved there too.
    """
    from matplotlib.animation import FuncAnimation

    class Film(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    if path is not None:
        check_film_name(path)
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
    elapsed = abs(run.t - run.t[0])  # the rows may be uneven in time
    rows = np.interp(np.linspace(0, elapsed[-1], frames), elapsed, np.arange(len(elapsed)))
    indices = np.unique(rows.round().astype(int))
    film = Film(figure, show, indices.tolist(), interval=1000 / fps)
    if path is not None:
        save_film(film, path, len(indices), fps)
    return film
