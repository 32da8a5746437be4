"""A rigid body on an elastic string, hung from a fixed reel."""

from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks

from . import scenes
from .elastic_string import ReeledString
from .geometry import norm, vertical
from .scenarios import scenario_files

_BODY_INERTIA = ((3.8e-4, -4e-5, -2e-4), (-4e-5, 5.8e-4, -5e-5), (-2e-4, -5e-5, 3e-4))


class StringPendulum(ReeledString):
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
        "direction": ("1", "along which the string starts"),
    }

    @property
    def group(self) -> lgvi.Product:
        return lgvi.Product(**self._string_factors())

    def exit_position(self, q: Any) -> Any:
        return jnp.zeros(3)

    def exit_motion(self, q: Any, v: Any) -> tuple[Any, Any]:
        return jnp.zeros(3), 0.0

    def gravitational_energy(self, q: Any) -> Any:
        r = self.nodes(q)
        string = self.element_mass(q) * jnp.sum(r[:-1] + r[1:], axis=0) / 2
        return -self.gravity @ (string + self.body_mass * self.body_position(q))

    def symmetries(self, q: Any) -> dict[str, Any]:
        return {"vertical": self._string_rotation(q, vertical(self.gravity))}

    def initial_state(
        self,
        deployed_length: float | None = None,
        direction: Any = (1, 0, 0),
        body_kick: Any = (0, 0, 0),
    ) -> lgvi.State:
        """Straight, unstretched and at rest but for the kick. By default it is all deployed."""
        direction = checks.vector("direction", direction)
        checks.require("direction", np.any, "not be zero", direction)
        q = self._deployed(self.length if deployed_length is None else deployed_length)
        q |= {"body_attitude": np.eye(3)}
        q |= self._straight(q, direction / norm(direction))
        return self.state(
            q, {**self.group.zero(), "body_lump": checks.vector("body_kick", body_kick)}
        )


@lgvi.hookimpl
def lgvi_register_models() -> dict[str, type[lgvi.Model]]:
    return {"string-pendulum": StringPendulum}


@lgvi.hookimpl
def lgvi_register_scenarios() -> dict[str, Path]:
    return scenario_files("string-pendulum", "string-reel")


@lgvi.hookimpl
def lgvi_register_views() -> dict[str, lgvi.Views]:
    return {"string-pendulum": lgvi.Views(scene=scenes.string_pendulum)}
