"""A name that needs no change keeps its variable and its heading."""

import csv
import io

import jax.numpy as jnp
import pytest
from commands import lgvi_command
from systems import Oscillator

import lgvi

CONSTANTS = {"a/b": 1, "a_b": 2, "c;d": 3, "c d": 4, "x[0]": 5}


class Labelled(Oscillator):
    def observables(self, t, q, v):
        return {"x": jnp.array([6.0])} | {name: 1.0 * x for name, x in CONSTANTS.items()}


def test_an_exact_name_keeps_its_heading(tmp_path):
    model, path = Labelled(), tmp_path / "run.nc"
    run = lgvi.simulate(model, model.state(1, 0), step=0.1, duration=0.1)
    run.save(path)
    headings, row, _ = csv.reader(io.StringIO(lgvi_command("export", path, "-o", "-").out))
    columns = dict(zip(headings, map(float, row), strict=True))
    expected = {"a_b": 2, "a_b_": 1, "c d": 4, "c d_": 3, "x[0]": 5, "x[0]_": 6}
    assert {name: columns[name] for name in expected} == expected
    assert run.to_xarray()["a_b"][0] == 2
    loaded = lgvi.load(path).observables
    assert {name: loaded[name][0] for name in CONSTANTS} == pytest.approx(CONSTANTS)
