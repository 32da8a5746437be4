"""The animation of the chain and of Bricard's mechanism."""

import lgvi

from ..common.drawing import SIDE_AND_TOP, DrawState, Figure, build_scene, segments


def scene(figure: Figure, run: lgvi.Trajectory) -> DrawState:
    """Draw straight bars between the points of the observable `joints`."""
    r = run.observables["joints"]
    return build_scene(figure, "xyz", "m", r, lambda i: segments(r[i]), planes=SIDE_AND_TOP)
