"""The animation of the rigid body."""

import lgvi

from ..common import drawing


def scene(figure: drawing.Figure, run: lgvi.Trajectory) -> drawing.DrawState:
    """Draw the body as a box with a line to its centre of mass, from the side and from above."""
    inertia, mass, center = (run.parameters[x] for x in ("inertia", "mass", "center_of_mass"))
    edges = drawing.with_arm(drawing.inertia_box(inertia, mass, center), center)
    cube = drawing.bounding_cube(edges)
    return drawing.build_scene(
        figure, "xyz", "m", cube, lambda i: edges @ run.q[i].T, planes=drawing.SIDE_AND_TOP
    )
