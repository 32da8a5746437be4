"""The animation of the string pendulum."""

import numpy as np

import lgvi

from ..common import drawing


def scene(figure: drawing.Figure, run: lgvi.Trajectory) -> drawing.DrawState:
    """Draw the string, coloured by its strain, and the body, from the side and from above."""
    nodes, R = run.observables["nodes"], run.observables["body_attitude"]
    inertia, mass, center = (run.parameters[f"body_{x}"] for x in ("inertia", "mass", "center"))
    edges = drawing.with_arm(drawing.inertia_box(inertia, mass, center), center)
    origin = drawing.body_origin(run)
    centers = np.concatenate([nodes, origin[:, None]], axis=1)
    points = centers[..., None, :] + drawing.bounding_cube(edges)
    string = nodes, drawing.carried_strain(run)

    def body(i: int) -> np.ndarray:
        return origin[i] + edges @ R[i].T

    return drawing.build_scene(figure, "xyz", "m", points, body, string, drawing.SIDE_AND_TOP)
