"""Result files and NetCDF's own library: copies that it makes, names and units."""

from typing import ClassVar

import numpy as np
import pytest
import xarray
from commands import lgvi_command, report_of
from systems import Oscillator, assert_identical

import lgvi
from lgvi._studies.members import run_members
from lgvi._studies.reader import SweepReader
from lgvi._studies.writer import SweepWriter

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
RUN = ["run", "free-rigid-body", "--duration"]
SWEEP = ["sweep", "free-rigid-body", "--set", "sweep.run.duration=[1, 3]"]
LONG = "я" * 140


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lgvi._cli.sweep.plot", lambda path: None)
    monkeypatch.setattr("lgvi._cli.sweep.save_figure", lambda figure, path: None)


def nccopy(source, target, *, fixed=False):
    """Through NetCDF's library, as `nccopy` copies; or as `nccopy -u`, which fixes each length."""
    import netCDF4

    def copy_attributes(old, new):
        for key in set(old.ncattrs()) - {"_FillValue"}:
            value = old.getncattr(key)
            (new.setncattr_string if isinstance(value, str) else new.setncattr)(key, value)

    def copy(old, new):
        copy_attributes(old, new)
        for name, x in old.dimensions.items():
            new.createDimension(name, None if x.isunlimited() and not fixed else len(x))
        for name, x in old.variables.items():
            fill = getattr(x, "_FillValue", None)
            copy_attributes(x, new.createVariable(name, x.dtype, x.dimensions, fill_value=fill))
            new[name][tuple(map(slice, x.shape))] = x[...]
        for name, group in old.groups.items():
            copy(group, new.createGroup(name))

    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w") as new:
        old.set_auto_mask(False)
        copy(old, new)


def table_of(path):
    status, out, err = lgvi_command("export", path, "-o", "-", "--units")
    assert status == 0, err
    return out


@pytest.mark.parametrize("fixed", [False, True])
def test_a_copy_of_a_run_loads_exports_and_resumes(fixed):
    report_of(*RUN, 1, "-o", "run.nc")
    nccopy("run.nc", "copy.nc", fixed=fixed)
    assert_identical(lgvi.load("copy.nc"), lgvi.load("run.nc"))
    assert table_of("copy.nc") == table_of("run.nc")
    report_of("resume", "copy.nc", "--duration", 2)
    report_of(*RUN, 2, "-o", "whole.nc")
    assert_identical(lgvi.load("copy.nc"), lgvi.load("whole.nc"))


@pytest.mark.parametrize("fixed", [False, True])
def test_a_copy_of_half_a_sweep_resumes(monkeypatch, fixed):
    report_of(*SWEEP, "-o", "whole.nc")
    with monkeypatch.context() as patch:
        patch.setattr("lgvi._cli.sweep.run_members", lambda x, *a: run_members({0: x[0]}, *a))
        assert lgvi_command(*SWEEP, "-o", "half.nc").status == 130
    nccopy("half.nc", "copy.nc", fixed=fixed)
    assert report_of("resume", "copy.nc")["statuses"] == {"finished": 2}
    assert table_of("copy.nc") == table_of("whole.nc")
    for member in (0, 1):
        assert_identical(lgvi.load("copy.nc", member=member), lgvi.load("whole.nc", member=member))


def test_a_copy_by_xarray_loads_though_it_has_no_checkpoint():
    report_of(*RUN, 1, "-o", "run.nc")
    xarray.load_dataset("run.nc").to_netcdf("copy.nc")
    lgvi.load("copy.nc").save("again.nc")
    assert table_of("again.nc") == table_of("run.nc")
    assert lgvi_command("resume", "copy.nc").status == 2


class Labelled(Oscillator):
    glossary: ClassVar = {
        "q": ("m/s", "a speed as a coordinate"),
        "clock": ("seconds since launch", "the mission's"),
        "date": ("days since 2030-01-01", "the calendar's"),
    }

    def observables(self, t, q, v):
        return {"clock": t, "date": t, LONG: q, f"{LONG}2": v, "e\N{COMBINING ACUTE ACCENT}": q}


def test_any_name_and_unit_gives_a_file_that_others_read():
    run = lgvi.simulate(Labelled(), Labelled().state(1, 0), step=0.125, duration=1, save_every=4)
    run.save("run.nc")
    nccopy("run.nc", "copy.nc")
    assert_identical(lgvi.load("copy.nc"), run)
    assert lgvi.load("copy.nc").units["clock"] == "seconds since launch"
    with xarray.open_dataset("run.nc", engine="netcdf4") as data:
        assert data.clock.values.tolist() == [0, 0.5, 1]
        assert (data.clock.units, data.clock.units_in_full) == ("seconds", "seconds since launch")
        assert data.date[-1] == np.datetime64("2030-01-02")
        assert (data.v.units, data.p.units) == ("(m/s)/s", "J s/(m/s)")
    with SweepWriter("sweep.nc", overwrite=False) as writer:
        writer.create("", [{f"initial.{LONG}": [1, 2]}], {f"initial.{LONG}": "s since launch"})
    xarray.load_dataset("sweep.nc", engine="netcdf4")
    with SweepReader("sweep.nc") as sweep:
        assert sweep.unit(f"initial.{LONG}") == "s since launch"


def test_an_array_of_mixed_units_claims_no_one_unit():
    report_of("run", "gravity-gradient", "--duration", 0, "-o", "run.nc")
    with xarray.open_dataset("run.nc") as data:
        assert not any("units" in data[name].attrs for name in "qvp")
        assert [data[name].units_in_full for name in "qv"] == ["1, m", "rad/s, m/s"]
