"""Every file that lgvi writes: a full disk, a reader that holds it, a second writer, odd names."""

import csv
import errno
import io
import json
import os
import stat
import sys
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import pytest
from commands import lgvi_command, report_of
from PIL import Image, ImageSequence
from systems import assert_identical

import lgvi
from lgvi._cli.main import main
from lgvi._results.writer import RunWriter
from lgvi._studies.csv_export import member_rows
from lgvi._studies.reader import SweepReader
from lgvi._studies.writer import SweepWriter

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and modes")
RUN = ["run", "free-rigid-body", "--duration", 1]
SWEEP = ["sweep", "free-rigid-body", "--duration", 1, "--set", "sweep.parameters.mass=[1, 2]"]
WRITERS = {
    "a.csv": ["export", "run.nc", "--overwrite"],
    "a.jpg": ["plot", "run.nc", "--observables"],
    "a.gif": ["animate", "run.nc", "--frames", 1],
    "a.nc": [*RUN, "--overwrite"],
}


@pytest.fixture(autouse=True)
def saved_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report_of(*RUN, "-o", "run.nc")
    return lgvi.load("run.nc")


@contextmanager
def file_size_limit(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@POSIX
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_keeps_its_mode_and_outlives_a_full_disk(name):
    Path(name).touch(0o600)
    assert lgvi_command(*WRITERS[name], "-o", name).status == 0
    assert stat.S_IMODE(os.stat(name).st_mode) == 0o600
    earlier = Path(name).read_bytes()
    with file_size_limit(len(earlier) - 50):
        status, _, err = lgvi_command(*WRITERS[name], "-o", name)
    assert (status, f"{name} cannot be written" in err) == (1, True)
    assert Path(name).read_bytes() == earlier
    assert sorted(os.listdir()) == [name, "run.nc"]


@POSIX
def test_a_link_is_written_through():
    Path("real.csv").touch()
    os.chmod("real.csv", 0o664)
    os.symlink("real.csv", "run.csv")
    assert lgvi_command("export", "run.nc", "--overwrite").status == 0
    assert os.path.islink("run.csv")
    assert Path("real.csv").read_text().startswith("t,")
    assert stat.S_IMODE(os.stat("real.csv").st_mode) == 0o664


def refuse_to_replace(monkeypatch, name, times):
    """As Windows does while a reader has the file open."""
    replace, refusals = os.replace, iter(range(times))

    def refusing(source, target):
        if Path(target).name == name and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_reader_that_briefly_holds_the_file_loses_nothing(monkeypatch, saved_run):
    refuse_to_replace(monkeypatch, "a.nc", 4)
    assert report_of(*RUN, "-o", "a.nc")["status"] == "finished"
    assert_identical(lgvi.load("a.nc"), saved_run)
    refuse_to_replace(monkeypatch, "b.nc", 4)
    assert report_of(*SWEEP, "-o", "b.nc")["statuses"] == {"finished": 2}
    assert sorted(os.listdir()) == ["a.nc", "b.nc", "b.png", "run.nc"]


def test_a_file_that_stays_held_is_saved_under_another_name(monkeypatch, saved_run):
    refuse_to_replace(monkeypatch, "run.nc", 10**6)
    monkeypatch.setattr("lgvi._files._PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(RunWriter, "commit_is_due", True)
    status, _, err = lgvi_command("resume", "run.nc", "--duration", 300)
    assert (status, "run.1.nc" in err, "space" in err) == (1, True, False)
    assert_identical(lgvi.load("run.nc"), saved_run)
    report_of(*RUN, "--duration", 300, "-o", "whole.nc")
    assert_identical(lgvi.load("run.1.nc"), lgvi.load("whole.nc"))
    assert sorted(os.listdir()) == ["run.1.nc", "run.nc", "whole.nc"]


@pytest.mark.parametrize("system", ["windows", pytest.param("without locks", marks=POSIX)])
def test_a_second_writer_is_refused(monkeypatch, saved_run, system):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    with monkeypatch.context() as patch:
        if system == "windows":
            patch.setattr(sys, "platform", "win32")
        else:
            patch.setattr("fcntl.flock", no_locks)
        with RunWriter("a.nc"):
            with pytest.raises(lgvi.InputError, match="Another run is writing"):
                RunWriter("a.nc")
            assert "Another run" in lgvi_command("export", "run.nc", "-o", "a.nc").err
    saved_run.save("a.nc")
    assert sorted(os.listdir()) == ["a.nc", "run.nc"]


@POSIX
@pytest.mark.parametrize("stem", ["a" * 249, "я" * 126], ids=["latin", "cyrillic"])
def test_the_longest_names_work(saved_run, stem):
    report_of(*RUN, "-o", f"{stem}.nc")
    assert_identical(lgvi.load(f"{stem}.nc"), saved_run)
    status, out, _ = lgvi_command("export", f"{stem}.nc")
    assert (status, out[:99], out[-5:]) == (0, stem[:99], ".csv\n")
    assert len(os.listdir()) == 3
    status, _, err = lgvi_command(*RUN, "-o", f"{stem}-too-long.nc")
    assert (status, "too long" in err) == (2, True)


def test_rows_on_the_standard_output_of_windows_end_once():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), newline="\r\n")) as console:
        assert main(["export", "run.nc", "-o", "-"]) == 0
    assert lgvi_command("export", "run.nc").status == 0
    assert console.buffer.getvalue() == Path("run.csv").read_bytes()


def test_text_in_a_sweeps_table_stays_text():
    odd = ["007", "1e5", "1_000", "nan", "Inf", "TRUE", "NA", "2024-01-02", "Mar-1", "=1;2", ""]
    given = [*odd, "verlet-4", 7, 1e5]
    with SweepWriter("a.nc", overwrite=False) as writer:
        writer.create("", [{"parameters.tag": x} for x in given], {"parameters.tag": ""})
    with SweepReader("a.nc") as sweep:
        csv.writer(text := io.StringIO()).writerows(member_rows(sweep, units=False))
    cells = [row["parameters.tag"] for row in csv.DictReader(text.getvalue().splitlines())]
    assert all(cell.startswith('"') for cell in cells[:-3])
    assert [json.loads(cell) for cell in cells[:-3]] == odd
    assert cells[-3:] == ["verlet-4", "7", "100000.0"]


@pytest.mark.parametrize(("fps", "milliseconds"), [(60, 100), (30, 200)])
def test_a_gif_plays_at_the_speed_asked_for(fps, milliseconds):
    assert lgvi_command("animate", "run.nc", "--frames", 6, "--fps", fps).status == 0
    with Image.open("run.gif") as gif:
        durations = [frame.info["duration"] for frame in ImageSequence.Iterator(gif)]
    assert sum(durations) == milliseconds
    assert min(durations) >= 20  # players stretch a briefer frame to 100
