"""Attitudes in every form, in and out. SciPy says what each should be."""

from typing import Any

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import transform
from scipy.spatial.transform import Rotation
from systems import Gyrostat, Oscillator, RigidBody

import lgvi
from lgvi import checks

TURNS = Rotation.from_rotvec([[0.3, -1.1, 0.7], [0, 0, 0], [1e-3, 0, 2e-3], [0, 3.1, 0.2]])
TURN = TURNS[0]
SEQUENCES = [a + b + c for a in "xyz" for b in "xyz" for c in "xyz" if a != b != c]
FORMS = {
    "Rotation": lambda R: R,
    "wxyz": lambda R: {"quaternion": np.roll(R.as_quat(), 1, axis=-1), "order": "wxyz"},
    "xyzw": lambda R: {"quaternion": -R.as_quat(), "order": "xyzw"},
    "vector": lambda R: {"rotation_vector": R.as_rotvec()},
    "vector in degrees": lambda R: {"rotation_vector": R.as_rotvec(degrees=True), "degrees": True},
    "euler": lambda R: {"euler": R.as_euler("ZYX", True), "sequence": "ZYX", "degrees": True},
    "quantity": lambda R: {"euler": R.as_euler("xyz", True) * u.deg, "sequence": "xyz"},
}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-13, rtol=0)


def pose_of(R, x):
    return np.block([[R.as_matrix(), np.reshape(x, (3, 1))], [np.eye(4)[3]]])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
class TestEachForm:
    def test_in_a_start_and_in_a_product(self, form):
        assert_close(RigidBody().initial_state(form(TURN)).q, TURN.as_matrix())
        hull = {"attitude": form(TURN), "position": [1, 2, 3] * u.km}
        model = Gyrostat()
        q = model.state({"hull": hull, "rotor": form(TURN), "slider": 0}, model.group.zero()).q
        assert_close(q["hull"], pose_of(TURN, [1000, 2000, 3000]))
        assert_close(q["rotor"], TURN.as_matrix())

    def test_in_a_power_as_a_stack_or_a_list(self, form):
        positions = np.arange(12).reshape(4, 3)
        group = lgvi.Power(lgvi.Product(attitude=lgvi.SO3(), position=lgvi.SE3()), 4)
        for given in (form(TURNS), [form(R) for R in TURNS]):
            pose = {"attitude": given, "position": positions}
            q = group._checked("q", {"attitude": given, "position": pose})
            assert_close(q["attitude"], TURNS.as_matrix())
            assert_close(q["position"], list(map(pose_of, TURNS, positions)))

    def test_in_a_field_and_a_start_of_ones_own(self, form):
        class Tilted(Oscillator):
            mount: jax.Array = np.eye(3)

            def initial_state(self, frame=((1, 0, 0), (0, 1, 0), (0, 0, 1))):
                return (self.mount @ jnp.asarray(frame))[0, 1]

        found = Tilted(mount=form(TURN)).initial_state(form(TURNS[3]))
        assert_close(found, (TURN * TURNS[3]).as_matrix()[0, 1])
        assert_close(lgvi.SO3().log(form(TURN)), [0.3, -1.1, 0.7])


@pytest.mark.parametrize("sequence", [*SEQUENCES, *map(str.upper, SEQUENCES), "z", "XY"])
def test_every_sequence_is_scipys(sequence):
    angles = [0.4, -1.2, 2.5][: len(sequence)]
    found = checks.rotation("R", {"euler": angles, "sequence": sequence})
    assert_close(found, Rotation.from_euler(sequence, angles).as_matrix().reshape(3, 3))


@pytest.mark.skipif(not hasattr(transform, "RigidTransform"), reason="needs SciPy 1.16")
def test_a_rigid_transform_is_a_pose():
    given = transform.RigidTransform.from_components([1, 2, 3], TURN)
    assert_close(lgvi.SE3()._checked("q", given), pose_of(TURN, [1, 2, 3]))


def test_code_that_is_written_for_a_rotation_still_gets_one():
    class Careful(Oscillator):
        mount: Any = None

        def initial_state(self, frame=None):
            return self.mount.as_rotvec() + frame.as_rotvec()

    assert_close(Careful(mount=TURN).initial_state(TURN), [0.6, -2.2, 1.4])


@pytest.mark.parametrize(
    "table",
    [
        lambda x: {"rotation_vector": [0, 0, x]},
        lambda x: {"quaternion": [0, 0, x / 2, 1], "order": "xyzw"},
        lambda x: {"euler": [x, 0, 0], "sequence": "ZYX"},
    ],
)
def test_a_table_can_be_differentiated_at_the_identity(table):
    slope = jax.jit(jax.grad(lambda x: checks.rotation("R", table(x))[1, 0]))(0.0)
    assert slope == pytest.approx(1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 0, 0, 0], 'order = "wxyz"'),
        ([0, 0, 1], "rotation_vector = .* or { euler = "),
        ({"quat": [1, 0, 0, 0]}, "quaternion = "),
        ({"quaternion": [1, 0, 0, 0]}, '"xyzw" if it comes last'),
        ({"quaternion": [0, 0, 1, 90], "order": "xyzw"}, "length 1"),
        ({"quaternion": [1, 0, 0], "order": "wxyz"}, "4 numbers"),
        ({"rotation_vector": [0, 0, np.nan]}, "finite"),
        ({"rotation_vector": [0, 0, 1] * u.m}, "must be in rad"),
        ({"rotation_vector": [0, 0, 1] * u.deg, "degrees": True}, "leave degrees out"),
        ({"rotation_vector": [0, 0, 1], "degree": True}, "Did you mean 'degrees'"),
        ({"rotation_vector": [0, 0, 1], "degrees": "false"}, "true or false"),
        ({"euler": [1, 0, 0]}, "in capitals"),
        ({"euler": [1, 0, 0], "sequence": "ZyX"}, "in capitals"),
        ({"euler": [30, 0, 0], "sequence": "ZYX"}, "Add degrees = true"),
        (TURNS, r"Got shape \(4, 3, 3\)"),
    ],
)
def test_what_is_unclear_is_refused_with_the_spelling(given, message):
    with pytest.raises(lgvi.InputError, match=message):
        RigidBody().initial_state(given)


def test_an_attitude_alone_is_no_pose():
    with pytest.raises(lgvi.InputError, match=r"attitude = \.\.\., position = "):
        lgvi.SE3()._checked("q", TURN)
