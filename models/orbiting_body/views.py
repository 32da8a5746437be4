"""The animation of the orbiting body."""

import lgvi

from ..common import drawing


def scene(figure: drawing.Figure, run: lgvi.Trajectory) -> drawing.DrawState:
    """Draw the body as a box in the local-vertical frame."""
    attitude, position = run.observables["attitude"], run.observables["position"]
    R = drawing.local_frames(position, attitude[0] @ run.v[0, 3:]) @ attitude
    edges = drawing.inertia_box(run.parameters["inertia"], run.parameters["mass"])
    cube = drawing.bounding_cube(edges)
    return drawing.build_scene(figure, drawing.LOCAL_AXES, "m", cube, lambda i: edges @ R[i].T)
