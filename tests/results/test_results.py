"""Result files: what they hold, who can open them, and resuming from them."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from commands import lgvi_command, report_of
from systems import Damper, Oscillator, StringPendulum, assert_identical, free_body

import lgvi

# netCDF4's wheels are built against an older NumPy, and say so.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
REEL = [
    "string-reel",
    "--set",
    "parameters.elements=2",
    "--set",
    "run.save_every=7",
    "--step",
    1e-3,
]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_round_trips_and_is_not_overwritten():
    model = StringPendulum(elements=1)  # with factors that hold no numbers
    run = lgvi.simulate(model, model.initial_state(), step=1e-3, duration=0.0105)
    run.save("run.nc")
    assert_identical(lgvi.load("run.nc"), run)
    assert list(lgvi.load("run.nc").observables) == list(run.observables)
    assert lgvi.load("run.nc", every=5).t.tolist() == run.t[[0, 5, 10, 11]].tolist()
    with pytest.raises(lgvi.InputError, match="exists"):
        run.save("run.nc")
    assert lgvi_command("run", *REEL, "-o", "run.nc").status == 2
    assert lgvi_command("plot", "run.nc", "-o", "run.nc").status == 2
    assert_identical(lgvi.load("run.nc"), run)
    report_of("run", *REEL, "--duration", 0, "-o", "run.nc", "--overwrite")
    assert len(lgvi.load("run.nc").t) == 1
    assert os.listdir() == ["run.nc"]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_other_readers_open_it(engine):
    report = report_of("run", *REEL, "--duration", 0.1, "-o", "run.nc")
    with xarray.open_dataset("run.nc", engine=engine) as data:
        assert data.deployed_length.dims == ("t",)
        assert data.tether_end.values[-1].tolist() == report["final"]["tether_end"]
        assert all(data[name].attrs["units"] for name in data.variables)
        assert data.attrs["format_version"] == 1
        assert "elements = 2" in data.attrs["scenario"]
        assert jax.__version__ in data.attrs["versions"]
        xarray.testing.assert_equal(data, lgvi.load("run.nc").to_xarray())


@pytest.mark.parametrize("pause", [0, 0.001, 0.1, 0.105, 0.1005])
def test_resuming_from_any_step_is_bitwise_identical(pause):
    whole = report_of("run", *REEL, "--duration", 0.2, "-o", "whole.nc")
    report_of("run", *REEL, "--duration", pause, "-o", "parts.nc")
    parts = report_of("resume", "parts.nc", "--duration", 0.2)
    assert_identical(lgvi.load("parts.nc"), lgvi.load("whole.nc"))
    assert all(parts[key] == whole[key] for key in ("steps", "final", "initial_energy", "work"))
    report_of("resume", "parts.nc")
    assert_identical(lgvi.load("parts.nc"), lgvi.load("whole.nc"))
    assert "already covered 0.2" in lgvi_command("resume", "parts.nc", "--duration", 0.1).err


def test_a_stopped_run_stays_stopped():
    until = ["--set", "run.until.deployed_length=1.01"]
    first = report_of("run", *REEL, *until, "-o", "run.nc")
    before = lgvi.load("run.nc")
    assert report_of("resume", "run.nc", "--duration", 9)["t"] == first["t"]
    assert_identical(lgvi.load("run.nc"), before)


class Crank(lgvi.Force):
    def __call__(self, model, t, q, v):
        return {"deployed_length": jnp.sin(30 * t)}


def cranked(duration, saved=None):
    model = StringPendulum(elements=2, reel="free", length=3)
    if saved:
        return lgvi.resume(lgvi.load(saved), model, duration=duration, forces=[Crank()])
    start = model.initial_state(deployed_length=1)._replace(t=0.3)
    return lgvi.simulate(model, start, step=1e-3, duration=duration, forces=[Crank()])


@pytest.mark.slow
def test_resuming_in_a_new_process_with_a_reel_and_a_time_dependent_force():
    cranked(0.1).save("half.nc")
    code = "import test_results; test_results.cranked(0.2, 'half.nc').save('whole.nc')"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)
    assert_identical(lgvi.load("whole.nc"), cranked(0.2))
    assert "lgvi.resume" in lgvi_command("resume", "half.nc").err


@pytest.mark.parametrize("engine", ["native", "jax"])
@pytest.mark.slow
def test_a_run_from_python_resumes_by_command_if_its_parts_have_names(engine):
    options = {"step": 0.1, "rule": lgvi.Midpoint(), "engine": engine}
    lgvi.simulate(*free_body(), duration=1, **options).save("run.nc")
    report_of("resume", "run.nc", "--duration", 2)
    assert_identical(lgvi.load("run.nc"), lgvi.simulate(*free_body(), duration=2, **options))


def test_resuming_with_another_problem_is_refused():
    model = Oscillator()
    run = lgvi.simulate(model, model.state(1, 0), step=0.1, duration=1, forces=[Damper()])
    for changed, options in [
        (r"model\.mass was 1\.0", {"model": Oscillator(mass=2)}),
        (r"forces\[0\]\.rate", {"forces": [Damper(rate=3)]}),
        ("forces was", {"forces": []}),
        ("rule was", {"rule": lgvi.Midpoint()}),
    ]:
        with pytest.raises(lgvi.InputError, match=changed):
            lgvi.resume(run, **{"model": model, "forces": [Damper()]} | options)


def test_a_file_of_format_version_1_opens_and_resumes():
    """Never regenerate this file: it stands for those that users have kept."""
    shutil.copy(Path(__file__).parents[1] / "data" / "format-1.nc", "old.nc")
    old = lgvi.load("old.nc")
    assert (old.steps, old.status, old.parameters["elements"]) == (100, "finished", 2)
    assert old.observables["nodes"].shape == (16, 3, 3)
    resumed = report_of("resume", "old.nc", "--duration", 0.2)
    fresh = report_of("run", *REEL, "--duration", 0.2)
    np.testing.assert_allclose(resumed["final"]["nodes"], fresh["final"]["nodes"], atol=1e-10)
    np.testing.assert_array_equal(lgvi.load("old.nc").energy[:15], old.energy[:15])


@pytest.mark.parametrize("command", ["resume", "plot", "animate", "export"])
def test_a_file_that_is_no_result_is_refused(command):
    lgvi.simulate(*free_body(), step=0.1, duration=1).save("good.nc")
    Path("cut.nc").write_bytes(Path("good.nc").read_bytes()[:5000])
    Path("text.nc").write_text("model = 'rigid-body'")
    h5py.File("empty.nc", "w").close()
    with h5py.File(shutil.copy("good.nc", "newer.nc"), "r+") as file:
        file.attrs["format_version"] = 99
    with h5py.File(shutil.copy("good.nc", "linked.nc"), "r+") as file:
        del file["energy"]
        file["energy"] = h5py.ExternalLink("good.nc", "energy")
    for name in ("missing.nc", "cut.nc", "text.nc", "empty.nc", "linked.nc", "newer.nc"):
        status, _, err = lgvi_command(command, name)
        assert (status, name in err) == (2, True)
    assert "Upgrade lgvi" in err


class Awkward(Oscillator):
    def observables(self, t, q, v):
        return {"=1+1": q, "energy": 2 * q, "a/b;@c": jnp.array([q, v]), "θ": 3 * q}


def test_any_name_is_kept_and_stays_text_in_a_spreadsheet():
    run = lgvi.simulate(Awkward(), Awkward().state(1, 0), step=0.1, duration=1)
    run.save("run.nc")
    assert_identical(lgvi.load("run.nc"), run)
    xarray.open_dataset("run.nc", engine="netcdf4").close()
    assert lgvi_command("export", "run.nc").status == 0
    with open("run.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert all(name[0].isalnum() and ";" not in name for name in rows[0])
    assert [float(row["energy"]) for row in rows] == run.energy.tolist()
    assert [float(row["θ"]) for row in rows] == run.observables["θ"].tolist()
    assert "exists" in lgvi_command("export", "run.nc").err
    assert lgvi_command("export", "run.nc", "-o", "-", "--units", "--state").out.startswith(
        "t (s),energy (J),work (J),q,v,p,"
    )


def test_a_run_resumes_with_the_observables_that_it_began_with():
    path = Path(__file__).parents[1] / "data" / "format-1.nc"
    old = lgvi.load(path)
    model = lgvi.get_model("string-pendulum")(**old.parameters)
    longer = lgvi.resume(old, model, duration=0.2)
    assert list(longer.observables) == list(old.observables)
    assert len(longer.observables["strain"]) == len(longer.t) > len(old.t)
    assert "exit_tension" in model.observables(0.0, old.final.q, model.group.zero())
