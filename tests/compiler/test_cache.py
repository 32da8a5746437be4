"""Machine code on disk is reused only for the same program, and is never trusted blindly."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compile_function

from lgvi._compiler.backend import cache, machine

X = np.linspace(1, 2, 2000)


@pytest.fixture(autouse=True)
def compilations(tmp_path, monkeypatch):
    monkeypatch.setenv("LGVI_CACHE_DIR", str(tmp_path))
    made, assemble = [], machine.assemble
    monkeypatch.setattr(machine, "assemble", lambda s: (made.append(s), assemble(s))[1])
    return made


def compile_and_check(function=lambda x: x * x):
    np.testing.assert_allclose(compile_function(function, X.size)(X), function(X), 1e-15)


def test_the_same_program_is_compiled_once(compilations):
    compile_and_check()
    compile_and_check(lambda y: y * y)
    assert len(compilations) == 1


def test_programs_that_differ_in_any_way_are_told_apart(compilations):
    weights = np.ones(X.size)
    changed = np.where(np.arange(X.size) == 1000, 2.0, weights)  # where a printout shows "..."
    functions = [
        *(lambda x, w=w: jax.jit(lambda y: w * y)(x) for w in (weights, changed)),
        *(lambda x, k=k: k * x for k in (0.1, np.nextafter(0.1, 1))),
        *(lambda x, n=n: x**n for n in (2, 3)),
        *(lambda x, i=i: x[i : i + 5] for i in (0, 1)),
        *(lambda x, s=s: 1.0 * jnp.searchsorted(x[:3], x[:3], side=s) for s in ("left", "right")),
        *(lambda x, k=k: jnp.linalg.solve(k * np.eye(2), x[:2]) for k in (2, 4)),
        lambda x: jnp.sin(x) - x,
        lambda x: x - jnp.sin(x),
    ]
    for function in functions:
        compile_and_check(function)
    assert len(compilations) == len(functions)


def test_another_processor_gets_its_own(compilations, monkeypatch):
    compile_and_check()
    other = machine.processor()._replace(features="", name="generic")
    monkeypatch.setattr(machine, "processor", lambda: other)
    compile_and_check()
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-100], lambda b: b[:-300] + b"\xcc" + b[-299:]]
)
def test_a_damaged_entry_is_replaced(damage, compilations, tmp_path):
    compile_and_check()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    compile_and_check()
    compile_and_check()
    assert len(compilations) == 2


def test_concurrent_writes_are_atomic(tmp_path):
    binaries = [machine.ObjectCode(bytes([i]) * 10**6, i, [i]) for i in range(4)]
    path = tmp_path / "entry.code"

    def write_and_read(binary):
        cache._write(path, binary)
        return cache._read(path)

    cache._write(path, binaries[0])  # a writer that finds another at work leaves it to that one
    with ThreadPoolExecutor(4) as pool:
        assert all(found in binaries for found in pool.map(write_and_read, binaries * 10))
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LGVI_CACHE_DIR", str(tmp_path / "file" / "cache"))
    compile_and_check()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o777, 0o770, 0o702])
def test_a_folder_that_others_can_write_to_is_not_used(mode, tmp_path):
    tmp_path.chmod(mode)
    compile_and_check()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_an_entry_that_others_can_write_to_is_replaced_by_a_private_one(compilations, tmp_path):
    compile_and_check()
    (entry,) = tmp_path.iterdir()
    entry.chmod(0o660)
    compile_and_check()
    assert (len(compilations), entry.stat().st_mode & 0o777) == (2, 0o600)


def test_the_least_recently_used_entry_is_evicted(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES", 2500)
    for age, key in enumerate("abac"):
        if cache.fetch(key) is None:
            cache.store(key, machine.ObjectCode(bytes(1000), 1, []))
        if key != "a" or age == 0:
            os.utime(tmp_path / f"{key}.code", (age, age))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c"]
