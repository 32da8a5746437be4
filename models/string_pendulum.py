"""A rigid body on an elastic string, hung from a fixed reel."""

from pathlib import Path
from typing import ClassVar, Literal

import jax
import numpy as np

import lgvi
from lgvi import checks
from lgvi.typing import Array, Configuration, Given, Scalar, Velocity

from .flat_methods import FlatMethods
from .geometry import X, norm, turn_onto, vertical
from .parts import Anchor, UniformGravity
from .scenarios import scenario_files
from .string_model import Parts
from .views import scenes

_BODY_INERTIA = ((3.8e-4, -4e-5, -2e-4), (-4e-5, 5.8e-4, -5e-5), (-2e-4, -5e-5, 3e-4))


def _is_along(direction: np.ndarray, gravity: np.ndarray) -> bool:
    sizes = np.linalg.norm(direction) * np.linalg.norm(gravity)
    return bool(direction @ gravity >= (1 - 1e-14) * sizes)


class StringPendulum(FlatMethods):
    """A rigid body on an elastic string, hung from a reel at the origin in uniform gravity."""

    drum_inertia: float = 0.25
    length: float = 1.0
    linear_density: float = 0.025
    axial_stiffness: float = 40.0
    body_mass: float = 0.1
    body_inertia: jax.Array = lgvi.field(_BODY_INERTIA, check=checks.inertia)
    body_center: jax.Array = lgvi.field((0.04, 0.01, 0.05), check=checks.vector)
    gravity: jax.Array = lgvi.field((0.0, 0.0, -9.81), check=checks.vector)

    glossary: ClassVar = {
        "gravity": ("m/s^2", "the acceleration of gravity"),
        "vertical": ("kg m^2/s", "angular momentum about the vertical"),
        "direction": ("1", "along which an unstretched string starts; x by default"),
    }

    def parts(self) -> Parts:
        anchor, reel = Anchor(), self._reel()
        body, gravity = self._body(reel), UniformGravity(self.gravity)
        return Parts(anchor, reel, self._string(reel, anchor, body), body, gravity)

    def exit_response(self, q: Configuration) -> tuple[Array, Scalar]:
        return self.gravity, 1.0

    def symmetries(self, q: Configuration) -> dict[str, Velocity]:
        return {"vertical": self.turning(q, vertical(self.gravity))}

    def initial_state(
        self,
        deployed_length: float | None = None,
        direction: Given = None,
        body_kick: Given = (0, 0, 0),
        start: Literal["unstretched", "equilibrium"] = "unstretched",
    ) -> lgvi.State:
        """Straight, and at rest but for the kick. By default it is all deployed."""
        self._require_whole()
        hangs = checks.choice("start", start, ("unstretched", "equilibrium")) == "equilibrium"
        default = -vertical(self.gravity) if hangs else X
        direction = default if direction is None else checks.vector("direction", direction)
        checks.require("direction", np.any, "not be zero", direction)
        if hangs:
            need = "be left out, or be along gravity, for a start in equilibrium"
            checks.require("direction", _is_along, need, direction, self.gravity)
        lengths = self.parts().reel.placed({}, {"deployed_length": deployed_length})
        q = self._laid_out(lengths, direction, hangs)
        kick = {"body_lump": checks.vector("body_kick", body_kick)}
        return self.state(q, self.group.zero() | kick)

    @lgvi.compiled
    def _laid_out(self, q: Configuration, direction: Array, hangs: bool) -> Configuration:
        along = direction / norm(direction)
        q = q | {"body_attitude": turn_onto(self.body_center, along) if hangs else np.eye(3)}
        # An element holds all that is below it, and half of itself.
        element = self.parts().reel.element_mass(q)
        held = self.body_mass + element * (np.arange(self.elements)[::-1] + 0.5)
        strain = hangs * held * (self.gravity @ along) / self.axial_stiffness
        return self.coordinates(q | self.straight(q, along, strain))


@lgvi.hookimpl
def lgvi_register_models() -> dict[str, type[lgvi.Model]]:
    return {"string-pendulum": StringPendulum}


@lgvi.hookimpl
def lgvi_register_scenarios() -> dict[str, Path]:
    return scenario_files("string-pendulum", "string-reel")


@lgvi.hookimpl
def lgvi_register_views() -> dict[str, lgvi.Views]:
    return {"string-pendulum": lgvi.Views(scene=scenes.string_pendulum)}
