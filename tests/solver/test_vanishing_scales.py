"""Tests that steps are solved where a position or a velocity is zero, and in any units."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ellipk
from small_models import G, rule_named
from systems import SE2

import lgvi

X, Y, Z = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix().T
UNITS = [(1, 1, 1), (1e12, 1e-12, 1e12), (1e-12, 1e12, 1e-12), (1e-12, 1, 1e12), (1e12, 1, 1)]


class Scaled(lgvi.MechanicalModel):
    """A mass under gravity, with the sizes of a metre, a second and a kilogram as fields."""

    m: float
    s: float
    kg: float
    group = lgvi.Euclidean(3)

    def kinetic_energy(self, t, q, v):
        return self.kg * v @ v / 2

    def potential_energy(self, t, q):
        return self.kg * G * self.m / self.s**2 * q @ Z


def in_all_units(kind):
    return [kind(m=m, s=s, kg=kg) for m, s, kg in UNITS]


class Drive(Scaled):
    start: float = 0.0

    @property
    def breakpoints(self):
        return (self.start + 1.05 * self.s,)

    def constraints(self, t, q):
        return {"drive": q - self.m * Z * jnp.maximum((t - self.start) / self.s - 1.05, 0)}


def test_a_drive_starts_from_rest_at_the_origin():
    for model in [*in_all_units(Drive), *(Drive(m=1, s=1, kg=1, start=t) for t in (2e9, -1.05))]:
        start = model.state(np.zeros(3), np.zeros(3), model.start)
        start = lgvi.simulate(model, start, step=0.1 * model.s, duration=0.5 * model.s).final
        run = lgvi.simulate(model, start, step=0.1 * model.s, duration=1.5 * model.s)
        np.testing.assert_allclose(
            run.q[-1] / model.m, 0.95 * Z, atol=1e-14 + 1e-15 * abs(start.t) / model.s
        )


class Redundant(Scaled):
    def constraints(self, t, q):
        a, b = (jnp.sum((q + side * self.m * Y) ** 2) - 2 * self.m**2 for side in (1, -1))
        return {"a": a, "b": b, "plane": q @ Y}


def test_redundant_constraints_come_to_rest():
    for model in in_all_units(Redundant):
        start = model.state(model.m * X, np.zeros(3))
        times = {"step": 0.01 * model.s, "duration": 4 * ellipk(0.5) / G**0.5 * model.s}
        run = lgvi.simulate(model, start, rule=rule_named("gauss-6"), **times)
        np.testing.assert_allclose(run.q[-1] / model.m, X, atol=1e-10)
        # Three digits of a huge q may as well be a small part far out that is misplaced.
        typed = model.state(model.m * X.round(3), np.zeros(3), project=bool(model.m > 1))
        np.testing.assert_allclose(typed.q / model.m, X, atol=1e-3)


class Ring(Scaled):
    """A free bead on a sphere through the origin, where the constraint's terms cancel."""

    def potential_energy(self, t, q):
        return 0.0 * q[0]

    def constraints(self, t, q):
        x, y, z = (q - self.m * Z) ** 2
        return {"sphere": (x - 0.3 * self.m**2) + (y - 0.7 * self.m**2) + z}


@pytest.mark.slow
def test_a_slow_bead_passes_the_origin():
    for model in in_all_units(Ring):
        start = model.state(np.zeros(3), 1e-4 * X * model.m / model.s)
        run = lgvi.simulate(model, start, step=1e-4 * model.s, duration=0.1 * model.s)
        assert run.q[-1] @ X / model.m == pytest.approx(1e-5, rel=1e-6)


class Door(Scaled):
    """A body on a hinge, and on a ball joint along its axis, whose frame is off its centre."""

    group = lgvi.SE3()

    def kinetic_energy(self, t, q, v):
        centre = v[3:] + jnp.cross(v[:3], self.m * X / 2)
        return self.kg * (self.m**2 * v[:3] @ v[:3] / 12 + centre @ centre) / 2

    def potential_energy(self, t, q):
        return 0.0 * q[0, 0]

    def constraints(self, t, q):
        return {
            "hinge": lgvi.joints.hinge(None, q, axis=Y, at=-self.m * X / 2),
            "ball": lgvi.joints.ball(None, q, at=self.m * (Y - X / 2)),
            "axis": jnp.cross(q[:3, :3] @ Y, Y),
        }


@pytest.mark.slow
def test_lengths_and_angles_share_a_joint():
    for model in in_all_units(Door):
        # The spin about the centre and the speed 1 of that give 13/12 about the hinge.
        twist = np.append(Y + Z, model.m * (-Z / 2 - np.cross(Z, X / 2))) / model.s
        start = model.state(np.eye(4), twist, project=True)
        times = {"step": 0.01 * model.s, "duration": model.s}
        run = lgvi.simulate(model, start, rule=rule_named("gauss-4"), **times)
        assert run.steps == 100
        np.testing.assert_allclose(
            run.q[-1, :3, :3], Rotation.from_rotvec(Y).as_matrix(), atol=1e-9
        )


class Falling(Scaled):
    def force(self, t, q, v):
        return -self.kg / self.m * jnp.linalg.norm(v) * v


class Sliding(Scaled):
    def force(self, t, q, v):
        return -self.kg * self.m / self.s**2 * v / jnp.linalg.norm(v)


@pytest.mark.parametrize(
    ("kind", "depth"), [(Falling, np.log(np.cosh(G**0.5))), (Sliding, (G - 1) / 2)]
)
def test_a_force_with_a_norm_starts_from_rest(kind, depth):
    for model in in_all_units(kind):
        start = model.state(np.zeros(3), np.zeros(3))
        run = lgvi.simulate(model, start, step=1e-3 * model.s, duration=model.s)
        np.testing.assert_allclose(run.q[-1] / model.m, -depth * Z, atol=1e-5)


class Puck(Scaled):
    group = SE2()

    def kinetic_energy(self, t, q, v):
        return self.kg * ((self.m * v[0]) ** 2 + v[1:] @ v[1:] + self.m * v[0] * v[1]) / 2

    def potential_energy(self, t, q):
        return self.kg * (q[:2, 2] @ q[:2, 2] + 30 * self.m**2 * q[0, 0]) / self.s**2


@pytest.mark.slow
def test_a_group_of_lengths_and_angles_moves_alike_in_all_units():
    ends = []
    for model in in_all_units(Puck):
        pose = np.array([[1, 0, model.m], [0, 1, 0], [0, 0, 1]])
        start = model.state(pose, np.array([3, model.m, 0]) / model.s)
        times = {"step": 0.1 * model.s, "duration": model.s}
        run = lgvi.simulate(model, start, rule=rule_named("gauss-4"), **times)
        ends.append(run.q[-1, :2] / [1, 1, model.m])
    assert np.ptp(ends, axis=0).max() < 1e-12


def test_a_drive_may_come_to_rest_at_the_origin():
    class Stopping(lgvi.Model):
        group, breakpoints = lgvi.Euclidean(), (0.65,)

        def lagrangian(self, t, q, v):
            return v**2 / 2

        def constraints(self, t, q):
            return {"drive": q - jnp.maximum(0.65 - t, 0)}

    run = lgvi.simulate(Stopping(), Stopping().state(0.65, -1), step=0.1, duration=1)
    np.testing.assert_allclose(run.q, np.maximum(0.65 - run.t, 0), atol=1e-14)
