"""The animation of the rigid body."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import lgvi

from ..common.drawing import SIDE_AND_TOP, bounding_cube, build_scene, inertia_box, with_arm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scene(figure: "Figure", run: lgvi.Trajectory) -> Callable[[int], None]:
    """Draw the body as a box with a line to its centre of mass, from the side and from above."""
    fields = run.parameters
    center = fields["center_of_mass"]
    edges = with_arm(inertia_box(fields["inertia"], fields["mass"], center), center)
    return build_scene(
        figure, "xyz", "m", bounding_cube(edges), lambda i: edges @ run.q[i].T, planes=SIDE_AND_TOP
    )
