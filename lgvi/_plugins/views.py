"""`Views`, by which a plugin says how the runs of its model are drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._results import Trajectory

# The first argument of each is a matplotlib figure or subfigure.
Panel = Callable[[Any, Trajectory], None]
Scene = Callable[[Any, Trajectory], Callable[[int], None]]


@dataclass(frozen=True, kw_only=True)
class Views:
    """The panels and the scene with which the runs of one model are drawn.

    A plugin returns them from its hook `lgvi_register_views`, under the name of the model.
    Subclasses of the model inherit them.

    Attributes:
        panels: The panels that `plot` draws by default. Each is called as `panel(figure, run)`,
            with a matplotlib subfigure of its own. If their number is odd, the first takes a whole
            row. A run in phases is passed whole, and has `phases`.
        scene: The scene that `animate` draws. `scene(figure, run)` sets up the axes, and returns a
            function that draws the saved state with a given index. It is called once for each
            phase.

    Example:
        >>> def height(figure, run):
        ...     figure.subplots().plot(run.t, run.q[:, 2, 2])
        >>> def scene(figure, run):
        ...     (rod,) = figure.subplots().plot([], [], "o-")
        ...     return lambda i: rod.set_data([0, run.q[i, 0, 2]], [0, run.q[i, 2, 2]])
        >>> @lgvi.hookimpl
        ... def lgvi_register_views():
        ...     return {"my-pendulum": lgvi.Views(panels=[height], scene=scene)}
    """

    panels: Sequence[Panel] = ()
    scene: Scene | None = None
