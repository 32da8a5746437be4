"""The animation of the orbiting body."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import lgvi

from ..common.drawing import LOCAL_AXES, bounding_cube, build_scene, inertia_box, local_frames

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scene(figure: "Figure", run: lgvi.Trajectory) -> Callable[[int], None]:
    """Draw the body as a box in the local-vertical frame."""
    R, position = run.observables["attitude"], run.observables["position"]
    attitudes = local_frames(position, R[0] @ run.v[0, 3:]) @ R
    edges = inertia_box(run.parameters["inertia"], run.parameters["mass"])
    return build_scene(
        figure, LOCAL_AXES, "m", bounding_cube(edges), lambda i: edges @ attitudes[i].T
    )
