"""`lgvi sweep`: its table, its file, its statistics, and a cluster."""

import csv
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
from commands import lgvi_command, report_of
from systems import RigidBody, assert_identical

import lgvi
from lgvi._driver import kernel
from lgvi._scenarios import Scenario, parse_source
from lgvi._studies.reader import SweepReader

TOP = """
model = "rigid-body"
[parameters]
inertia = [1, 2, 2]
[initial]
angular_velocity = [1, 0.5, 0]
[run]
step = 0.01
duration = 3
save_every = 10
[sweep]
"""
GRID = "parameters.mass = [1, 2]\ninitial.angular_velocity = { sigma = 0.1 }\ndraws = 10"
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scenario(table):
    Path("top.toml").write_text(TOP + table)
    return "top.toml"


def values_of(table):
    return Scenario.from_table("top", parse_source("top", TOP + table).table).swept_values()


def assert_same_files(a, b):
    with xarray.open_dataset(a) as first, xarray.open_dataset(b) as second:
        xarray.testing.assert_equal(first, second)


def test_the_file_and_the_statistics_follow_the_closed_form():
    """A symmetric body's transverse spin turns at (1 − J₁/J₂)·Ω₁."""
    report = report_of("sweep", scenario(GRID), "--rule", "verlet-4")
    assert (report["status"], report["statuses"]) == ("finished", {"finished": 20})
    assert Path(report["plot"]).read_bytes().startswith(b"\x89PNG")
    with xarray.open_dataset("top-sweep.nc") as data:
        assert data["parameters.mass"].values.tolist() == [1] * 10 + [2] * 10
        assert data.angular_velocity.dims[:2] == ("member", "sample")
        assert data.angular_velocity.units == "rad/s"
        a, b, c = data["initial.angular_velocity"].values.T[..., None]
        expected = ((b + 1j * c) * np.exp(-0.5j * a * data.t.values)).real
        np.testing.assert_allclose(data.angular_velocity[..., 1], expected, atol=1e-8)
    ends, found = expected[:, -1], report["statistics"]["final.angular_velocity[1]"]
    figures = [ends.mean(), ends.std(ddof=1), *np.quantile(ends, [0, 0.05, 0.5, 0.95, 1])]
    np.testing.assert_allclose(list(found.values()), figures, atol=1e-8)


def test_a_member_equals_its_single_run_for_any_number_of_workers():
    for workers in (1, 3):
        assert (
            lgvi_command(
                "sweep", scenario(GRID), "--workers", workers, "-o", f"{workers}.nc"
            ).status
            == 0
        )
    assert_same_files("1.nc", "3.nc")
    model = RigidBody(inertia=[1, 2, 2], mass=2)
    start = model.initial_state(angular_velocity=values_of(GRID)[13]["initial.angular_velocity"])
    options = {"step": 0.01, "save_every": 10}
    member = lgvi.load("3.nc", member=13)
    assert_identical(member, lgvi.simulate(model, start, duration=3, **options))
    assert_identical(
        lgvi.resume(member, model, duration=4), lgvi.simulate(model, start, duration=4, **options)
    )
    assert lgvi.load("3.nc", member=13, every=4).t == pytest.approx([*np.arange(0, 3, 0.4), 3])

    rows = list(csv.DictReader(lgvi_command("export", "3.nc", "-o", "-").out.splitlines()))
    assert float(rows[13]["final.angular_velocity[2]"]) == member.v[-1, 2]
    assert len(lgvi.plot("3.nc", ["angular_velocity"]).axes) == 6
    for options, message in [({}, "member=0"), ({"member": 20}, "0 to 19")]:
        with pytest.raises(lgvi.InputError, match=message):
            lgvi.load("3.nc", **options)
    assert "exists" in lgvi_command("sweep", "top.toml", "-o", "3.nc").err


def test_draws_have_their_distributions_and_keep_their_values():
    table = "parameters.mass = { low = 2, high = 4 }\nparameters.gravity = { sigma = [0, 0, 2] }\n"
    drawn = values_of(table + "draws = 4000")
    mass, gravity = (np.array([x[f"parameters.{k}"] for x in drawn]) for k in ("mass", "gravity"))
    assert [mass.min(), mass.mean(), mass.max()] == pytest.approx([2, 3, 4], abs=0.03)
    np.testing.assert_allclose(
        [gravity.mean(0), gravity.std(0)], [[0, 0, -9.81], [0, 0, 2]], atol=0.1
    )
    assert abs(np.corrcoef(mass, gravity[:, 2])[0, 1]) < 0.05
    fewer = "draws = 5\nparameters.mass = { low = 2, high = 4 }"
    assert [x["parameters.mass"] for x in values_of(fewer)] == mass[:5].tolist()
    assert values_of(fewer + "\nseed = 1") != values_of(fewer)


def test_a_table_survives_being_shown_and_overridden():
    table = '"Run.Step" = { from = 0.1, to = 0.2, count = 3 }\n[sweep.parameters]\nmass = [1, 2]'
    shown = lgvi_command("show", scenario(table), "--set", "sweep.parameters.mass=[5]").out
    values = Scenario.from_table("shown", parse_source("shown", shown).table).swept_values()
    assert values == [
        {"run.step": pytest.approx(h), "parameters.mass": 5} for h in (0.1, 0.15, 0.2)
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "nothing to sweep"),
        ("mass = [1, 2]", "Did you mean 'parameters.mass'"),
        ("parameters.mas = [1, 2]", "Did you mean 'parameters.mass'"),
        ("parameters.mass = 2", "Give a list of values"),
        ("parameters.mass = []", "Give a list of values"),
        ("parameters.mass = { std = 1 }", "sigma"),
        ("parameters.mass = { sigma = -1 }", "zero or positive"),
        ("parameters.mass = { low = 2, high = 1 }", "not exceed high"),
        ("parameters.mass = [1, -1]", "member 1: [parameters] mass must be positive"),
        ('parameters.mass = ["2 t"]', "write 2000"),
        ("parameters.gravity = { sigma = [1, 1] }", "shaped like its value"),
        ("parameters.mass = [1, 2]\ndraws = 5", "nothing is drawn"),
        ("parameters.mass = { sigma = 0.1 }\ndraws = 1e9", "limit is 100,000"),
        ("run.rule = { sigma = 1 }", "list of its values"),
        ("run.save_every = { from = 1, to = 2, count = 3 }", "whole number"),
    ],
)
def test_a_bad_table_is_refused_before_anything_runs(table, message):
    status, _, err = lgvi_command("sweep", scenario(table))
    assert (status, os.listdir()) == (2, ["top.toml"])
    assert message in err


def test_members_that_fail_are_named_and_left_out_of_the_statistics():
    table = "initial.angular_velocity = [[1, 0, 0], [900, 900, 0], [3, 0, 0], [1, 2]]"
    status, out, err = lgvi_command("sweep", scenario(table), "--json")
    report = json.loads(out)
    assert (status, report["statuses"]) == (1, {"finished": 2, "failed": 2})
    assert report["statistics"]["final.angular_velocity[0]"]["mean"] == pytest.approx(2)
    assert "member 1: The step from t = 0 failed" in err
    assert "angular_velocity must have shape (3,)" in report["failures"]["3"]


def test_a_mesh_can_be_swept_and_extremes_use_every_saved_state():
    common = ["string-pendulum", "--duration", 1, "--step", 0.001, "--set", "run.save_every=1"]
    table = ["--set", "sweep.parameters.elements=[2, 3]", "--set", "sweep.history=5"]
    report_of("sweep", *common, *table, "-o", "mesh.nc")
    solo = report_of("run", *common, "--set", "parameters.elements=2")
    with xarray.open_dataset("mesh.nc") as data:
        assert data.sizes["sample"] == 6
        assert data["maximum.stretched_length"][0] == solo["maximum"]["stretched_length"]
        assert data["maximum.stretched_length"][0] > data.stretched_length[0].max()
        assert np.isnan(data.strain[:, -1]).values.tolist() == [[False, False, True], [False] * 3]


def test_members_with_an_until_share_one_compilation():
    until = ["--set", "run.until={pitch=0}", "--set", "sweep.parameters.mass=[1, 2, 3]"]
    before = kernel.kernels.cache.cache_info().misses
    assert report_of("sweep", "gravity-gradient", *until)["statuses"] == {"stopped": 3}
    assert kernel.kernels.cache.cache_info().misses == before + 1


def test_mixing_members_that_met_until_with_others_is_warned_of():
    until = ["--set", "run.until={pitch=0}", "--set", "sweep.run.duration=[10, 1e4]"]
    assert "mix members that stopped" in lgvi_command("sweep", "gravity-gradient", *until).err


LONG = ["--duration", 4000, "--set", "run.save_every=40000", "--set", "sweep.draws=40"]


def finished(path):
    if not os.path.exists(path):
        return 0
    with SweepReader(path) as sweep:
        return sweep.succeeded.sum()


@pytest.fixture
def early_commits(monkeypatch):
    """Or a quick machine ends the sweep before any member shows in the file."""
    monkeypatch.setattr("lgvi._results.writer._MIN_COMMIT_INTERVAL", 0.05)


def once_some_have_finished(path, action):
    def watch():
        deadline = time.monotonic() + 200
        while not finished(path) and time.monotonic() < deadline:
            time.sleep(0.02)
        action()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread


@POSIX
@pytest.mark.slow
def test_finished_members_survive_ctrl_c(early_commits, request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # `pytest &` ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    once_some_have_finished("cut.nc", lambda: os.kill(os.getpid(), signal.SIGINT))
    status, _, err = lgvi_command("sweep", scenario(GRID), *LONG, "--workers", 1, "-o", "cut.nc")
    assert (status, "lgvi resume cut.nc" in err) == (130, True)
    assert 0 < finished("cut.nc") < 80
    with pytest.raises(lgvi.InputError, match="pending"):
        lgvi.load("cut.nc", member=79)
    assert report_of("resume", "cut.nc")["statuses"] == {"finished": 80}
    report_of("sweep", "top.toml", *LONG, "-o", "whole.nc")
    assert_same_files("cut.nc", "whole.nc")


@POSIX
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same(early_commits):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            tasks = client.processing()
            busy = max(tasks, key=lambda worker: len(tasks[worker]))
            os.kill(pids[busy], signal.SIGKILL)
            killed.extend(tasks[busy])

        once_some_have_finished("dask.nc", kill_a_busy_worker)
        where = ["--scheduler", cluster.scheduler_address, "-o", "dask.nc"]
        assert report_of("sweep", scenario(GRID), *LONG, *where)["statuses"] == {"finished": 80}
        body = RigidBody(inertia=[1, 2, 2])
        start = body.initial_state(angular_velocity=[1, 0.5, 0])
        options = {"step": 0.01, "duration": 3, "save_every": 10}
        runs = lgvi.simulate_many(
            [body] * 3, [start] * 3, executor=client.get_executor(), **options
        )
        assert_identical(runs[2], lgvi.simulate(body, start, **options))
    assert killed
    report_of("sweep", "top.toml", *LONG, "-o", "local.nc")
    assert_same_files("dask.nc", "local.nc")


def test_a_file_of_the_first_sweep_format_opens():
    path = Path(__file__).parents[1] / "data" / "sweep-1.nc"
    run = lgvi.load(path, member=1)
    assert (run.parameters["mass"], run.status) == (2, "finished")
    np.testing.assert_allclose(run.v[:, 1], 0.5 * np.cos(run.t / 2), atol=1e-4)
    Path("copy.nc").write_bytes(path.read_bytes())
    assert report_of("resume", "copy.nc")["statuses"] == {"finished": 2}
