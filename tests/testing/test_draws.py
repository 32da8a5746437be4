"""What the test kit draws."""

import importlib
import tempfile
from pathlib import Path

import numpy as np
import pytest

import lgvi
from lgvi import testing
from lgvi.testing._hypothesis import _for_all


@pytest.mark.parametrize("size", [3, 300])
def test_importing_a_module_changes_no_draw(monkeypatch, size):
    def draws():
        drawn = []
        _for_all(testing.velocities(lgvi.Euclidean(size)), 20, lambda v: drawn.append(v))
        return np.array(drawn)

    before = draws()
    with tempfile.TemporaryDirectory() as folder:
        constants = [*np.random.default_rng(size).uniform(-1, 1, 500).tolist(), *range(300)]
        Path(folder, f"constants_{size}.py").write_text(f"CONSTANTS = {constants}")
        monkeypatch.syspath_prepend(folder)
        importlib.import_module(f"constants_{size}")
        np.testing.assert_array_equal(draws(), before)
    assert 0.5 < abs(before).max() <= 1
