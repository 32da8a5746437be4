"""Models held together by constraints: a chain, and Bricard's mechanism."""

from itertools import pairwise
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks, joints
from lgvi.typing import Configuration, Scalar, Velocity

from .geometry import X, Y, Z, angles, dot
from .scenarios import scenario_files
from .views import scenes


class Chain(lgvi.MechanicalModel):
    """Equal masses on massless rods, hung from the origin."""

    links: int = lgvi.field(10, check=checks.count)
    mass: float = lgvi.field(1.0, check=checks.positive)
    length: float = lgvi.field(1.0, check=checks.positive)
    gravity: float = lgvi.field(9.81, check=checks.number)

    glossary: ClassVar = {
        "links": ("1", "masses, each with a rod above it"),
        "mass": ("kg", "of each"),
        "length": ("m", "of a rod"),
        "gravity": ("m/s^2", "along −z"),
        "angle": ("rad", "of the straight chain from the vertical, towards x"),
        "spin": ("rad/s", "of the whole about the vertical"),
        "rods": ("N", "the push of each rod; a tension is negative"),
        "joints": ("m", "the support, and then each mass"),
        "end": ("m", "the last mass"),
        "vertical": ("kg m^2/s", "angular momentum about the vertical"),
        "q": ("m", "the masses' positions"),
    }

    @property
    def group(self) -> lgvi.Euclidean:
        return lgvi.Euclidean(self.links, 3)

    def kinetic_energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        return self.mass * jnp.sum(v**2) / 2

    def potential_energy(self, t: Scalar, q: Configuration) -> Scalar:
        return self.mass * self.gravity * jnp.sum(q[:, 2])

    def constraints(self, t: Scalar, q: Configuration) -> dict[str, Scalar]:
        rods = jnp.diff(q, axis=0, prepend=0.0)
        return {"rods": (dot(rods, rods) / self.length - self.length) / 2}

    def symmetries(self, q: Configuration) -> dict[str, Velocity]:
        return {"vertical": jnp.cross(Z, q)}

    def observables(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        return {"end": q[-1], "joints": jnp.vstack([np.zeros(3), q])}

    def initial_state(self, angle: float = 1.0, spin: float = 0.5) -> lgvi.State:
        slant, spin = angles("angle", angle), checks.number("spin", spin)
        along = jnp.sin(slant) * X - jnp.cos(slant) * Z
        q = self.length * np.arange(1, self.links + 1)[:, None] * along
        return self.state(q, jnp.cross(spin * Z, q))


_POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, -1, 0), (1, -1, 1), (0, -1, 1), (0, 0, 1)], float)
_AXES = Y, Z, X, Y, Z, X
_CENTERS, _BARS = (_POINTS[:-1] + _POINTS[1:]) / 2, np.diff(_POINTS, axis=0)


class Bricard(lgvi.MechanicalModel):
    """Five bars of 1 m in a loop of six hinges, from IFToMM's library of benchmarks.

    Its 30 constraints have rank 29, which is why it can move. At the start each bar's frame lies
    at its middle, with the axes of space.
    """

    mass: float = lgvi.field(1.0, check=checks.positive)
    gravity: jax.Array = lgvi.field((0.0, -9.81, 0.0), check=checks.vector)

    group = lgvi.Power(lgvi.SE3(), 5)

    glossary: ClassVar = {
        "mass": ("kg", "of each bar"),
        "gravity": ("m/s^2", "the acceleration of gravity"),
        "hinges": ("N, N m", "for each, the force on the later bar, then two moments"),
        "joints": ("m", "the six hinges"),
        "third_joint": ("m", "the point that the benchmark reports"),
        "q": ("1, m", "the bars' poses"),
    }

    def kinetic_energy(self, t: Scalar, q: Configuration, v: Velocity) -> Scalar:
        inertias = np.where(_BARS != 0, 1 / 600, 1.01 / 12)
        return self.mass * (jnp.sum(inertias * v[:, :3] ** 2) + jnp.sum(v[:, 3:] ** 2)) / 2

    def potential_energy(self, t: Scalar, q: Configuration) -> Scalar:
        return -self.mass * jnp.sum(q[:, :3, 3] @ self.gravity)

    def constraints(self, t: Scalar, q: Configuration) -> dict[str, Scalar]:
        bodies, origins = pairwise([None, *q, None]), pairwise([0.0, *_CENTERS, 0.0])
        hinges = [
            joints.hinge(a, b, axis=axis, at=(point - of_a, point - of_b))
            for (a, b), (of_a, of_b), point, axis in zip(
                bodies, origins, _POINTS, _AXES, strict=True
            )
        ]
        return {"hinges": jnp.stack(hinges)}

    def observables(self, t: Scalar, q: Configuration, v: Velocity) -> dict[str, Scalar]:
        ends = q[:, :3, 3] + jnp.einsum("kij,kj->ki", q[:, :3, :3], _BARS / 2)
        return {"third_joint": ends[1], "joints": jnp.vstack([_POINTS[0], ends])}

    def initial_state(self) -> lgvi.State:
        poses = np.tile(np.eye(4), (5, 1, 1))
        poses[:, :3, 3] = _CENTERS
        return self.state(poses, self.group.zero())


@lgvi.hookimpl
def lgvi_register_models() -> dict[str, type[lgvi.Model]]:
    return {"chain": Chain, "bricard": Bricard}


@lgvi.hookimpl
def lgvi_register_scenarios() -> dict[str, Path]:
    return scenario_files("chain", "bricard")


@lgvi.hookimpl
def lgvi_register_views() -> dict[str, lgvi.Views]:
    return dict.fromkeys(("chain", "bricard"), lgvi.Views(scene=scenes.linkage))
