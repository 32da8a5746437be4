"""A step gives the same motion far from the origin, and in a frame that moves."""

import jax.numpy as jnp
import numpy as np
import pytest

import lgvi


class Towed(lgvi.MechanicalModel):
    """A spinning body, with a damper on its velocity relative to a point."""

    group = lgvi.Product(g=lgvi.SE3(), x=lgvi.Euclidean(3))

    def kinetic_energy(self, t, q, v):
        return (np.array([0.5, 0.7, 1, 1, 1, 1]) @ v["g"] ** 2 + v["x"] @ v["x"]) / 2

    def potential_energy(self, t, q):
        return 0.0

    def force(self, t, q, v):
        R = q["g"][:3, :3]
        drag = 0.5 * (v["x"] - R @ v["g"][3:])
        return {"g": jnp.concatenate([jnp.zeros(3), drag @ R]), "x": -drag}


@pytest.mark.parametrize("speed", [0, 7700])
def test_a_force_on_a_pose_sees_its_true_velocity_under_verlet(speed):
    v = {"g": [0.3, 0.8, -0.5, speed, 0, 0], "x": [speed, 1, 0]}
    start = Towed().state({"g": np.eye(4), "x": [1, 0, 0]}, v)
    run = lgvi.simulate(Towed(), start, step=0.01, duration=1)
    apart = run.q["x"][-1] - run.q["g"][-1, :3, 3]
    np.testing.assert_allclose(apart[::2], [1, 0], atol=1e-10)
    assert apart[1] == pytest.approx(1 - np.exp(-1), abs=2e-5)


class Dumbbell(lgvi.MechanicalModel):
    group = lgvi.Euclidean(2, 3)

    def kinetic_energy(self, t, q, v):
        return (v**2).sum() / 2

    def potential_energy(self, t, q):
        return 0.0

    def constraints(self, t, q):
        return {"rod": ((q[1] - q[0]) @ (q[1] - q[0]) - 1) / 2}


@pytest.mark.parametrize("step", [1e-9, 1e-12, 1e-17, 1e-25])
def test_steps_too_short_to_move_a_constrained_body_leave_its_velocity(step):
    span = np.array([2, 3, 6]) / 7
    v = np.outer([0, 1], np.cross([0.3, -0.8, 0.5], span))
    start = Dumbbell().state(6.7e6 + 0.3 + np.outer([0, 1], span), v)
    run = lgvi.simulate(Dumbbell(), start, step=step, duration=20 * step)
    np.testing.assert_allclose(run.v[-1], v, atol=1e-7)
