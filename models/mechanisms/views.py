"""The animation of the chain and of Bricard's mechanism."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import lgvi

from ..common.drawing import SIDE_AND_TOP, build_scene, segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scene(figure: "Figure", run: lgvi.Trajectory) -> Callable[[int], None]:
    """Draw straight bars between the points of the observable `joints`."""
    points = run.observables["joints"]
    return build_scene(
        figure, "xyz", "m", points, lambda i: segments(points[i]), planes=SIDE_AND_TOP
    )
