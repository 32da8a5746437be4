"""Short steps that adapt, far from the origin, lose nothing to rounding."""

import numpy as np
import pytest
from systems import assert_identical

import lgvi

FAR, SPEED = 7e6, 1e-4  # a step of 1e-6 then moves it by a tenth of the spacing of doubles


class Mote(lgvi.MechanicalModel):
    group = lgvi.Product(x=lgvi.Euclidean(), pose=lgvi.SE3())

    def kinetic_energy(self, t, q, v):
        return (v["x"] ** 2 + v["pose"] @ v["pose"]) / 2

    def potential_energy(self, t, q):
        return 0.0


def test_a_slow_body_far_away_moves_at_its_speed_and_resumes_to_the_bit():
    pose = np.eye(4)
    pose[0, 3] = FAR
    start = Mote().state({"x": FAR, "pose": pose}, {"x": SPEED, "pose": SPEED * np.eye(6)[3]})
    short = {"step": lambda t, q, v: 1e-6}
    first, whole = (lgvi.simulate(Mote(), start, **short, duration=x) for x in (3.33e-4, 1e-3))
    for end in whole.q["x"][-1], whole.q["pose"][-1, 0, 3]:
        assert end - FAR == pytest.approx(SPEED * 1e-3, abs=np.spacing(FAR))
    assert_identical(lgvi.resume(first, Mote(), duration=1e-3, **short), whole)
