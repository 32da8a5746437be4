"""lgvi works with other builds and versions of what it depends on, which are mocked here."""

import ctypes
import os
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from packaging.requirements import Requirement
from systems import Oscillator

import lgvi
from lgvi import _compiler
from lgvi._compiler import libraries
from lgvi._runs.ensembles.batches import cores

MATRIX = np.array([[2.0, 1.0], [1.0, 2.0]])  # its eigenvalues are 1 and 3


def eigenvalues():
    return _compiler.CompiledFunction(jax.make_jaxpr(jnp.linalg.eigvalsh)(MATRIX))(MATRIX.ravel())


def test_a_lapack_with_integers_of_64_bits(monkeypatch):
    """Each routine reads its sizes and writes its results as such a build does."""
    sizes = []

    def integer(address):
        return ctypes.c_int64.from_address(address)

    def doubles(address, *shape):
        return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_double)), shape)

    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)
    def dsyevd(job, side, n, a, lda, w, work, lwork, iwork, liwork, info):
        sizes.extend(integer(x).value for x in (n, lda, lwork, liwork))
        doubles(w, 2)[:], integer(info).value = np.linalg.eigvalsh(doubles(a, 2, 2).T), 0

    address = ctypes.cast(dsyevd, ctypes.c_void_p).value
    monkeypatch.setattr(libraries, "_lapack_address", lambda _: address)
    np.testing.assert_allclose(eigenvalues(), [1, 3])
    assert sizes == [2, 2, 1 + 6 * 2 + 2 * 2**2, 3 + 5 * 2]  # the least that dsyevd accepts


def test_a_lapack_that_cannot_be_bound_is_left_to_xla(monkeypatch):
    monkeypatch.setattr(libraries, "sys", SimpleNamespace(platform=sys.platform, byteorder="big"))
    with pytest.raises(_compiler.UnsupportedError, match="LAPACK"):
        eigenvalues()
    np.testing.assert_allclose(lgvi.compiled(lambda a: jnp.linalg.eigvalsh(a))(MATRIX), [1, 3])


def test_the_stack_probe_of_windows_is_bound(monkeypatch):
    exports = {"ucrtbase": {"sin": 8}, "ntdll": {"__chkstk": 16}}
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(ctypes, "CDLL", lambda name: SimpleNamespace(**exports[name]))
        patch.setattr(libraries, "_runtime", libraries._runtime.__wrapped__)
        found = libraries.resolve_symbols(b"\0sin\0__chkstk\0")
    assert found == {"sin": 8, "__chkstk": 16}


def test_a_jax_without_its_temporary_names(monkeypatch):
    monkeypatch.delattr(mlir, "emit_python_callback", raising=False)

    def end(stiffness):
        model = Oscillator(stiffness=stiffness)
        return lgvi.advance(model, model.state(1, 0), step=0.01, steps=100, engine="native").q

    value, slope = jax.jit(jax.value_and_grad(end))(1.0)
    assert (value, slope) == pytest.approx((np.cos(1), -np.sin(1) / 2), abs=1e-4)


def test_the_lower_bounds():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    wanted = {x.name: x.specifier for x in map(Requirement, project["project"]["dependencies"])}
    assert "3.30.0" in wanted["filelock"]  # virtualenv needs one below 4
    assert "3.29.7" not in wanted["filelock"]  # it has no `fallback_to_soft`
    assert "1.13.1" not in wanted["scipy"]  # which JAX 0.10 refuses


@pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
def test_the_cores_keep_within_the_quota_of_a_container(monkeypatch, tmp_path):
    (quota := tmp_path / "cpu.max").write_text("100000 100000")
    exists, open_file, name = os.path.exists, open, "/sys/fs/cgroup/cpu.max"
    monkeypatch.setattr(os.path, "exists", lambda x: x == name or exists(x))
    monkeypatch.setattr(
        "builtins.open", lambda x, *a, **k: open_file(quota if x == name else x, *a, **k)
    )
    assert cores() == 1
