"""The animation of the string pendulum."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

import lgvi

from ..common.drawing import (
    SIDE_AND_TOP,
    body_origin,
    bounding_cube,
    build_scene,
    carried_strain,
    inertia_box,
    with_arm,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scene(figure: "Figure", run: lgvi.Trajectory) -> Callable[[int], None]:
    """Draw the string, coloured by its strain, and the body, from the side and from above."""
    fields, nodes, R = run.parameters, run.observables["nodes"], run.observables["body_attitude"]
    center = fields["body_center"]
    edges = with_arm(inertia_box(fields["body_inertia"], fields["body_mass"], center), center)
    origin = body_origin(run)
    points = np.concatenate([nodes, origin[:, None]], axis=1)[..., None, :] + bounding_cube(edges)
    string = nodes, carried_strain(run)

    def body(i: int) -> np.ndarray:
        return origin[i] + edges @ R[i].T

    return build_scene(figure, "xyz", "m", points, body, string, SIDE_AND_TOP)
