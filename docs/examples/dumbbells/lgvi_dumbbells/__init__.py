"""Two rigid dumbbells under their mutual gravity, on SE(3) × SE(3)."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks

SE3 = lgvi.SE3()
GENERATORS = ["angular_x", "angular_y", "angular_z", "linear_x", "linear_y", "linear_z"]


class Dumbbells(lgvi.MechanicalModel):
    """Two like dumbbells, each a pair of balls on a massless rod along its x axis."""

    mass: float = lgvi.field(1.0, check=checks.positive)  # of one dumbbell
    length: float = lgvi.field(1.0, check=checks.positive)
    ball_radius: float = lgvi.field(0.2, check=checks.positive)
    gravitational_constant: float = 1.0

    group = lgvi.Power(SE3, 2)

    def kinetic_energy(self, t, q, v):
        inertia = 0.4 * self.ball_radius**2 + self.length**2 / 4 * np.array([[0, 1, 1]])
        return self.mass / 2 * jnp.sum(inertia * v[:, :3] ** 2 + v[:, 3:] ** 2)

    def potential_energy(self, t, q):
        centers, arms = q[:, :3, 3], q[:, :3, 0] * self.length / 2
        first, second = jnp.stack([centers + arms, centers - arms], axis=1)
        distances = jnp.linalg.norm(first[:, None] - second[None], axis=-1)
        return -self.gravitational_constant * (self.mass / 2) ** 2 * jnp.sum(1 / distances)

    def symmetries(self, q):
        """Any rigid motion of space, as each body sees it."""
        seen_from = jax.vmap(lambda pose, xi: SE3.adjoint(SE3.inverse(pose), xi), (0, None))
        return {name: seen_from(q, xi) for name, xi in zip(GENERATORS, np.eye(6), strict=True)}

    def observables(self, t, q, v):
        return {"separation": jnp.linalg.norm(q[0, :3, 3] - q[1, :3, 3]), "spin": v[:, :3]}

    def initial_state(self, separation=4.0, spin=(0.0, 0.1, 0.3)):
        """At the speed of a circular orbit of point masses, with the first body spinning."""
        separation = checks.positive("separation", separation)
        speed = (self.gravitational_constant * self.mass / (2 * separation)) ** 0.5
        sides = np.array([1.0, -1.0])
        q = self.group.identity().at[:, 0, 3].set(sides * separation / 2)
        v = jnp.zeros((2, 6)).at[:, 4].set(sides * speed).at[0, :3].set(checks.vector("spin", spin))
        return self.state(q, v)


@lgvi.hookimpl
def lgvi_register_models():
    return {"dumbbells": Dumbbells}


@lgvi.hookimpl
def lgvi_register_scenarios():
    return {"dumbbell-orbit": Path(__file__).with_name("dumbbell-orbit.toml")}
