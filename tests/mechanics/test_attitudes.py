"""Tests each representation of an attitude, as input and as output, against SciPy."""

import csv
from typing import Any

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import lgvi_command
from scipy.spatial import transform
from scipy.spatial.transform import Rotation
from systems import Gyrostat, Oscillator, RigidBody

import lgvi
from lgvi import checks
from lgvi._groups import chart_of

ROTATIONS = Rotation.from_rotvec([[0.3, -1.1, 0.7], [0, 0, 0], [1e-3, 0, 2e-3], [0, 3.1, 0.2]])
ROTATION = ROTATIONS[0]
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
class TestEachInputForm:
    def test_in_an_initial_state_and_in_a_product(self, form):
        assert_close(RigidBody().initial_state(form(ROTATION)).q, ROTATION.as_matrix())
        hull = {"attitude": form(ROTATION), "position": [1, 2, 3] * u.km}
        model = Gyrostat()
        q = model.state({"hull": hull, "rotor": form(ROTATION), "slider": 0}, model.group.zero()).q
        assert_close(q["hull"], pose_of(ROTATION, [1000, 2000, 3000]))
        assert_close(q["rotor"], ROTATION.as_matrix())

    def test_in_a_power_as_a_stack_or_a_list(self, form):
        positions = np.arange(12).reshape(4, 3)
        group = lgvi.Power(lgvi.Product(attitude=lgvi.SO3(), position=lgvi.SE3()), 4)
        for given in (form(ROTATIONS), [form(R) for R in ROTATIONS]):
            pose = {"attitude": given, "position": positions}
            q = chart_of(group).checked_element("q", {"attitude": given, "position": pose})
            assert_close(q["attitude"], ROTATIONS.as_matrix())
            assert_close(q["position"], list(map(pose_of, ROTATIONS, positions)))

    def test_in_a_field_and_a_user_defined_initial_state(self, form):
        class Tilted(Oscillator):
            mount: jax.Array = np.eye(3)

            def initial_state(self, frame=((1, 0, 0), (0, 1, 0), (0, 0, 1))):
                return (self.mount @ jnp.asarray(frame))[0, 1]

        found = Tilted(mount=form(ROTATION)).initial_state(form(ROTATIONS[3]))
        assert_close(found, (ROTATION * ROTATIONS[3]).as_matrix()[0, 1])
        assert_close(lgvi.SO3().log(form(ROTATION)), [0.3, -1.1, 0.7])


@pytest.mark.parametrize("sequence", [*SEQUENCES, *map(str.upper, SEQUENCES), "z", "XY"])
def test_every_euler_sequence_matches_scipy(sequence):
    angles = [0.4, -1.2, 2.5][: len(sequence)]
    found = checks.rotation("R", {"euler": angles, "sequence": sequence})
    assert_close(found, Rotation.from_euler(sequence, angles).as_matrix().reshape(3, 3))


@pytest.mark.skipif(not hasattr(transform, "RigidTransform"), reason="needs SciPy 1.16")
def test_a_rigid_transform_is_a_pose():
    given = transform.RigidTransform.from_components([1, 2, 3], ROTATION)
    assert_close(chart_of(lgvi.SE3()).checked_element("q", given), pose_of(ROTATION, [1, 2, 3]))


def test_code_that_is_written_for_a_rotation_still_gets_one():
    class Careful(Oscillator):
        mount: Any = None

        def initial_state(self, frame=None):
            return self.mount.as_rotvec() + frame.as_rotvec()

    assert_close(Careful(mount=ROTATION).initial_state(ROTATION), [0.6, -2.2, 1.4])


@pytest.mark.parametrize(
    "table",
    [
        lambda x: {"rotation_vector": [0, 0, x]},
        lambda x: {"quaternion": [0, 0, x / 2, 1], "order": "xyzw"},
        lambda x: {"euler": [x, 0, 0], "sequence": "ZYX"},
    ],
)
def test_an_attitude_dict_is_differentiable_at_the_identity(table):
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
        (ROTATIONS, r"Got shape \(4, 3, 3\)"),
    ],
)
def test_ambiguous_input_is_refused_with_an_example(given, message):
    with pytest.raises(lgvi.InputError, match=message):
        RigidBody().initial_state(given)


def test_an_attitude_alone_is_not_a_pose():
    with pytest.raises(lgvi.InputError, match=r"attitude = \.\.\., position = "):
        chart_of(lgvi.SE3()).checked_element("q", ROTATION)


class ThreeSpheres(lgvi.MechanicalModel):
    """Two spheres on pivots, and one in free flight."""

    group = lgvi.Product(pair=lgvi.Power(lgvi.SO3(), 2), free=lgvi.SE3())

    def kinetic_energy(self, t, q, v):
        return (jnp.sum(v["pair"] ** 2) + v["free"] @ v["free"]) / 2

    def potential_energy(self, t, q):
        return 0.0


def rotation_after_spin(t, rate):
    """Return ROTATION after it has spun about its own z axis for each time in t."""
    return ROTATION * Rotation.from_rotvec(np.outer(t, [0, 0, rate]))


def exported_columns(*arguments):
    status, out, err = lgvi_command("export", *arguments, "-o", "-")
    assert status == 0, err
    headings, *rows = csv.reader(out.splitlines())
    return dict(zip(headings, np.transpose(rows), strict=True))


def columns(table, start):
    return np.array([x for name, x in table.items() if name.startswith(start)], float).T


@pytest.fixture(scope="module")
def spheres():
    model, pose = ThreeSpheres(), {"attitude": ROTATION, "position": [1, 2, 3]}
    v = {"pair": [[0, 0, 1], [0, 0, -2]], "free": [0, 0, 3, 0, 0, 0]}
    start = model.state({"pair": [ROTATION, ROTATION], "free": pose}, v)
    return lgvi.simulate(model, start, step=1e-4, duration=5, save_every=1000)


class TestOutput:
    @pytest.mark.parametrize(
        ("form", "options", "rotation"),
        [
            ("quaternion", {"order": "xyzw"}, Rotation.from_quat),
            ("quaternion", {"order": "wxyz"}, lambda x: Rotation.from_quat(np.roll(x, -1, 1))),
            ("rotation_vector", {}, Rotation.from_rotvec),
            ("euler", {"sequence": "ZYX"}, lambda x: Rotation.from_euler("ZYX", x)),
            (
                "euler",
                {"sequence": "zxz", "degrees": True},
                lambda x: Rotation.from_euler("zxz", np.radians(x)),
            ),
        ],
    )
    def test_each_form_matches_the_closed_form_and_round_trips(
        self, spheres, form, options, rotation
    ):
        free, pair = (spheres.attitudes(form, of=name, **options) for name in ("free", "pair"))
        for found, rate in [(free, 3), (pair[:, 1], -2)]:
            assert (
                rotation(found).inv() * rotation_after_spin(spheres.t, rate)
            ).magnitude().max() < 1e-6
        again = checks.rotation("R", {form: free[-1], **options})
        np.testing.assert_allclose(again, spheres.q["free"][-1, :3, :3], atol=1e-11)

    def test_quaternions_are_continuous(self, spheres):
        found = spheres.attitudes("quaternion", order="wxyz", of="free")
        assert found[0, 0] > 0 > found[:, 0].min()
        np.testing.assert_allclose((found[1:] * found[:-1]).sum(axis=1), np.cos(0.15), atol=1e-7)

    def test_the_only_attitude_needs_no_name(self, tmp_path):
        model = RigidBody()
        start = model.initial_state(ROTATION, [0, 0, 1])
        lgvi.simulate(model, start, step=1e-3, duration=1).save(tmp_path / "run.nc")
        run = lgvi.load(tmp_path / "run.nc")
        for found in (run.attitudes(), run.attitudes(of="attitude")):
            assert (found.inv() * rotation_after_spin(run.t, 1)).magnitude().max() < 1e-6

    @pytest.mark.parametrize(
        ("form", "options", "message"),
        [
            (None, {}, "Choose from: free, pair"),
            (None, {"of": "par"}, "Did you mean 'pair'"),
            ("quaternion", {"of": "free"}, '"wxyz" if the scalar comes first'),
            ("euler", {"of": "free", "sequence": "ZY"}, "in capitals"),
            (None, {"of": "free", "order": "wxyz"}, "only with the form 'quaternion'"),
            ("free", {}, "named with of="),
        ],
    )
    def test_ambiguous_options_are_refused(self, spheres, form, options, message):
        with pytest.raises(lgvi.InputError, match=message):
            spheres.attitudes(form, **options)

    def test_export(self, spheres, tmp_path, monkeypatch):
        monkeypatch.setattr("lgvi._results.reader._BLOCK_BYTES", 5000)
        spheres.save(path := tmp_path / "run.nc")
        table = exported_columns(path, "--attitudes", "quaternion:wxyz", "--units")
        expected = spheres.attitudes("quaternion", order="wxyz", of="pair")[:, 1]
        assert_close(columns(table, "q.pair[1].quaternion"), expected)
        assert_close(table["q.pair[1].quaternion_w (1)"].astype(float), expected[:, 0])
        assert_close(columns(table, "q.free.position")[-1], [1, 2, 3])
        table = exported_columns(path, "--attitudes", "euler:ZYX:degrees")
        expected = rotation_after_spin(spheres.t, 3).as_euler("ZYX", degrees=True)
        np.testing.assert_allclose(columns(table, "q.free.euler_ZYX_degrees"), expected, atol=1e-3)
        for form in ("quaternion", "euler", "matrix", "rotation_vector:ZYX"):
            assert "like quaternion:wxyz" in lgvi_command("export", path, "--attitudes", form).err
