"""Attitudes and quantities in scenarios, and the draws of a sweep."""

import csv
from pathlib import Path
from typing import Any

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import lgvi_command, report_of
from scipy import stats
from scipy.spatial.transform import Rotation
from systems import OrbitingBody, RigidBody, assert_identical

import lgvi
from lgvi._scenarios import Scenario, parse_source, render_toml

BODY = 'model = "rigid-body"\nrun = { step = 0.01, duration = 0.1 }\n'
YAW = Rotation.from_euler("z", 30, degrees=True)
TILT = Rotation.from_rotvec([0.3, -1.1, 0.7])
EULER = '{ euler = [30, 0, 0], sequence = "ZYX", degrees = true }'
TABLES = [
    EULER,
    '{ quaternion = [0.96592582629, 0, 0, 0.25881904510], order = "wxyz" }',
    '{ Quaternion = [0, 0, 0.25881904510, 0.96592582629], ORDER = "XYZW" }',
    "{ rotation-vector = [0, 0, 0.52359877560] }",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    Path("mine.toml").write_text(BODY + text)
    return "mine.toml"


def read(text):
    return Scenario.from_table("mine", parse_source("mine", BODY + text).table)


def swept(text, path):
    return np.array([values[path] for values in read(text).swept_values()])


def assert_near(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9)


class Own(OrbitingBody):
    mass = 2 * u.t
    spring: jax.Array = ((2, 1, 0), (1, 2, 0), (0, 0, 1))
    mount: jax.Array = np.eye(3)
    sensor: Rotation = YAW

    def initial_state(self, frame=np.eye(3), pose: Any = None, height=300 * u.km):  # noqa: B008
        R = jnp.asarray(frame) @ self.sensor.as_matrix()
        pose = {"attitude": R, "position": [height, 0, 0]} if pose is None else pose
        return self.state(pose, np.zeros(6))


@pytest.fixture
def own(monkeypatch):
    monkeypatch.setattr("lgvi._scenarios.settings.get_model", lambda name: Own)


def start_of(text):
    found = read(text)
    return found.base.state(found.base.system().model).q


@pytest.mark.parametrize("table", TABLES)
def test_a_table_is_an_attitude_in_a_file_in_set_and_when_shown(table):
    name, bare = saved(f"initial.attitude = {table}"), table.replace('"', "")
    Path("shown.toml").write_text(lgvi_command("show", name).out)
    setting = ["--set", f"initial.attitude={bare}", "--set", "initial.angular_velocity=0"]
    for arguments in ([name], ["shown.toml"], ["free-rigid-body", "--duration", 0.1, *setting]):
        assert_near(report_of("run", *arguments)["final"]["attitude"], YAW.as_matrix())


def test_set_changes_one_entry_of_a_table():
    name = saved(f"initial.attitude = {EULER}")
    for setting in ("euler=[0,0,90]", f"rotation_vector=[{np.pi / 2},0,0]"):
        found = report_of("run", name, "--set", f"initial.attitude.{setting}")["final"]["attitude"]
        assert_near(found, [[1, 0, 0], [0, 0, -1], [0, 1, 0]])


@pytest.mark.parametrize("order", [1, -1])
def test_set_builds_a_table_in_any_order(order, own):
    entries = {
        "position": [7e6, 0, 1],
        "attitude.degrees": True,
        "attitude.sequence": "ZYX",
        "attitude.euler": [30, 0, 0],
    }
    found = read("")
    for path, value in list(entries.items())[::order]:
        found = found.with_override(["initial", "pose", *path.split(".")], value)
    q = found.base.state(found.base.system().model).q
    assert_near(q[:3], np.column_stack([YAW.as_matrix(), [7e6, 0, 1]]))


@pytest.mark.parametrize("given", [TILT, TILT.as_matrix(), {"rotation_vector": TILT.as_rotvec()}])
def test_what_is_declared_as_a_rotation_gets_one(given):
    class Composed(RigidBody):
        sensor: Rotation | None = None

        def initial_state(self, first=YAW, second: "Rotation | None" = None):
            return self.state(first * second * self.sensor, np.zeros(3))

    q = Composed(sensor=given).initial_state(second=given).q
    assert_near(q, YAW.as_matrix() @ TILT.as_matrix() @ TILT.as_matrix())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("initial.attitude = [1, 0, 0, 0]", 'order = "wxyz"'),
        ("initial.attitude = [0, 0, 1]", "rotation_vector = "),
        ("initial.attitude = { yaw = 1 }", "euler = "),
        ("initial.attitude = { quaternion = [1, 0, 0, 0] }", "scalar comes first"),
        ('initial.attitude = { rotation_vector = [0, 0, "30 deg"] }', "write 0.523598"),
        ("initial.attitude = { rotation_vector = [0, 0, true] }", "must be a number"),
        ("initial.angular_velocity = { x = 1 }", "must be a number"),
        ("parameters.mass = { rotation_vector = [0, 0, 1] }", "must be a number"),
    ],
)
def test_a_mistake_gets_the_spelling(line, message):
    status, _, err = lgvi_command("run", saved(line))
    assert (status, "mine.toml" in err, message in err) == (2, True, True), err


def test_a_custom_model(own):
    q = start_of(f"initial.frame = {EULER}\nparameters.sensor = {{ rotation_vector = [1, 0, 0] }}")
    assert_near(q[:3, :3], (YAW * Rotation.from_rotvec([1, 0, 0])).as_matrix())
    q = start_of(f"initial.pose = {{ attitude = {EULER}, position = [7e6, 0, 1] }}")
    assert_near(q[:3], np.column_stack([YAW.as_matrix(), [7e6, 0, 1]]))
    shown = parse_source("shown", render_toml(read(""), "")).table
    assert (shown["parameters"]["mass"], shown["initial"]["height"]) == (2000, 3e5)


class TestDraws:
    @pytest.mark.parametrize(
        ("text", "centre", "sigma"),
        [
            ("sweep.initial.attitude = { sigma = 0.3 }", Rotation.identity(), 0.3),
            (
                f"initial.attitude = {TILT.as_matrix().tolist()}\n"
                "sweep.initial.attitude = { sigma = [1e-4, 0, 2e-4] }",
                TILT,
                [1e-4, 0, 2e-4],
            ),
            (
                f"sweep.initial.attitude = {{ mean = {EULER}, sigma = 2, degrees = true }}",
                YAW,
                np.radians(2),
            ),
            ("sweep.initial.attitude = { low = -0.3, high = 0.3 }", Rotation.identity(), 0.03**0.5),
        ],
    )
    def test_an_attitude_is_rotated_about_each_of_its_axes(self, text, centre, sigma):
        R = swept(f"{text}\nsweep.draws = 4000", "initial.attitude")
        assert abs(R.mT @ R - np.eye(3)).max() < 1e-14
        turns = (centre.inv() * Rotation.from_matrix(R)).as_rotvec()
        np.testing.assert_allclose(np.mean(turns**2, axis=0) ** 0.5, sigma, rtol=0.04, atol=1e-12)

    def test_a_custom_matrix_is_classified_as_an_attitude_or_not(self, own):
        R = swept("sweep.initial.frame = { sigma = 0.1 }", "initial.frame")
        assert abs(R.mT @ R - np.eye(3)).max() < 1e-14
        K = swept("sweep.parameters.spring = { sigma = 0.1 }", "parameters.spring")
        assert (K.mT == K).all()
        with pytest.warns(UserWarning, match="If it is an attitude, give its mean as a table"):
            swept("sweep.parameters.mount = { sigma = 0.1 }", "parameters.mount")
        mean = f"{{ attitude = {EULER}, position = [7e6, 0, 0] }}"
        form = f"{{ mean = {mean}, sigma = [0, 0, 0, 5, 0, 1], degrees = true }}"
        g = swept(f"sweep.draws = 2000\nsweep.initial.pose = {form}", "initial.pose")
        assert_near(g[-1, :3, :3], YAW.as_matrix())
        np.testing.assert_allclose(g[:, :3, 3].std(axis=0), [5, 0, 1], rtol=0.05)

    @pytest.mark.parametrize("inertia", [np.eye(3), [[2, 0.1, 0], [0.1, 3, 0], [0, 0, 4]]])
    def test_an_inertia_stays_symmetric(self, inertia):
        text = f"parameters.inertia = {np.array(inertia).tolist()}\nsweep.draws = 4000\n"
        J = swept(text + "sweep.parameters.inertia = { sigma = 0.05 }", "parameters.inertia")
        assert (J.mT == J).all()
        np.testing.assert_allclose(J.std(axis=0), 0.05, rtol=0.05)
        np.testing.assert_allclose(J.mean(axis=0), inertia, atol=0.004)

    @pytest.mark.parametrize(
        ("form", "sigma"),
        [
            ("sigma = [0.1, 0, 0.3], low = 0.1", [0.1, 0, 0.3]),
            ("low = [1.7, 3, 3.4], high = [2.3, 3, 4.6]", [0.03**0.5, 0, 0.12**0.5]),
        ],
    )
    @pytest.mark.parametrize("path", ["parameters.inertia", "parameters.spring"])
    def test_a_row_applies_to_the_diagonal(self, own, path, form, sigma):
        nominal = [[2, -0.1, 0], [-0.1, 3, 0], [0, 0, 4]]
        J = swept(f"{path} = {nominal}\nsweep.draws = 4000\nsweep.{path} = {{ {form} }}", path)
        np.testing.assert_allclose(J.std(axis=0), np.diag(sigma), rtol=0.05, atol=1e-12)
        np.testing.assert_allclose(J.mean(axis=0), nominal, atol=0.02)

    def test_bounds_truncate_the_normal_and_keep_the_draws_within_them(self):
        def masses(bounds, draws=4000):
            form = f"sweep.parameters.mass = {{ sigma = 0.4{bounds} }}"
            return swept(f"sweep.draws = {draws}\n{form}", "parameters.mass")

        free, bounded = masses(""), masses(", low = 0.6, high = 1.8")
        below, within = stats.norm.cdf(-1), stats.norm.cdf(2) - stats.norm.cdf(-1)
        shares = (stats.norm.cdf(bounded, 1, 0.4) - below) / within
        assert 0 < shares.min() < shares.max() < 1
        assert stats.kstest(shares, "uniform").pvalue > 0.01
        assert ((free == bounded) == ((free > 0.6) & (free < 1.8))).all()
        assert (masses(", low = 0.6, high = 1.8", 50) == bounded[:50]).all()

    @pytest.mark.parametrize(
        ("line", "message"),
        [
            ("parameters.mass = { sigma = 0.4 }\ndraws = 999", "mass = { sigma = 0.4, low = "),
            ("parameters.mass = { sigma = 0.4, high = 0.5 }", "between low and high"),
            ("parameters.mass = { sigma = 0.4, degrees = true }", "no attitude"),
            ("initial.attitude = { sigma = [1, 2] }", "one angle, or three"),
            (f"initial.attitude = {{ mean = {EULER}, sigma = 2 }}", "Add degrees = true"),
            ("initial.attitude.euler = { sigma = 0.1 }", "varied whole"),
            ("initial.attitude = [{ quaternion = [1, 0, 0, 0] }]", "scalar comes first"),
            ("parameters.inertia = { sigma = [[0, 1, 0], [0, 0, 0], [0, 0, 0]] }", "symmetric"),
        ],
    )
    def test_an_error_gives_the_remedy(self, line, message):
        status, _, err = lgvi_command("sweep", saved(f"[sweep]\n{line}"))
        assert (status, message in err) == (2, True), err

    def test_a_draw_is_not_blamed_for_another_key(self):
        name = saved("parameters.gravity = 1\nsweep.parameters.mass = { sigma = 0.1 }")
        err = lgvi_command("sweep", name).err
        assert ("gravity must" in err, "sigma" in err) == (True, False), err


@pytest.mark.parametrize(
    ("last", "angle"),
    [(EULER.replace("30", "300"), 300), ("{ rotation_vector = [0, 0, 300], degrees = true }", -60)],
)
def test_a_grid_interpolates_like_angles_or_else_follows_the_geodesic(last, angle):
    text = f"sweep.initial.attitude = {{ from = {EULER}, to = {last}, count = 4 }}"
    found = [lgvi.checks.rotation("R", R) for R in swept(text, "initial.attitude")]
    turns = np.outer(np.linspace(30, angle, 4), [0, 0, 1])
    assert_near(found, Rotation.from_rotvec(turns, degrees=True).as_matrix())


@pytest.mark.parametrize(
    "form", [f"[{EULER}, {TABLES[1]}]", f"{{ mean = {EULER}, sigma = 1e-11, degrees = false }}"]
)
def test_a_sweep_of_attitudes_resumes_with_its_stored_values(form, monkeypatch):
    draws = "draws = 2" * ("sigma" in form)
    name = saved(
        f"initial.angular_velocity = [0, 0, 1]\n[sweep]\ninitial.attitude = {form}\n{draws}"
    )
    given = Scenario.from_table(
        name, parse_source(name, Path(name).read_text()).table
    ).swept_values()
    monkeypatch.setattr("lgvi._cli.sweep.save_figure", lambda *_: None)
    with monkeypatch.context() as stopped:
        stopped.setattr("lgvi._cli.sweep.run_members", lambda *_: [])
        assert lgvi_command("sweep", name).status == 130
    monkeypatch.delattr(Scenario, "swept_values")
    assert report_of("resume", "mine-sweep.nc")["statuses"] == {"finished": 2}

    member, model = lgvi.load("mine-sweep.nc", member=1), RigidBody()
    start = model.initial_state(given[1]["initial.attitude"], [0, 0, 1])
    assert_identical(member, lgvi.simulate(model, start, step=0.01, duration=0.1))
    yaw = member.attitudes("euler", sequence="ZYX")[-1, 0]
    out = lgvi_command("export", "mine-sweep.nc", "--attitudes", "euler:ZYX", "-o", "-").out
    exported = float(list(csv.DictReader(out.splitlines()))[1]["final.attitude.euler_ZYX[0]"])
    assert [yaw, exported] == pytest.approx([np.pi / 6 + 0.1] * 2, abs=1e-5)
