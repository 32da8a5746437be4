"""Repeated operations become loops, and lanes give what a lone call gives, on any processor."""

import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lgvi import _compiler
from lgvi._compiler.backend import machine


def springs(x):
    def energy(x):
        links = jnp.diff(x.reshape(-1, 3), axis=0)
        return jnp.sum((jnp.sqrt(1 + jnp.sum(links**2, axis=1)) - 1) ** 2)

    return jnp.append(*jax.value_and_grad(energy)(x))


REPEATED = {
    "springs": springs,
    "a constant for each entry": lambda x: jnp.sin(x) * np.linspace(2, 3, x.size) + x[0],
    "reversed and strided": lambda x: x[::-2] * x[::2],
    "choices": lambda x: jnp.where((x[1:] > x[:-1]) | (x[1:] < 0), x[1:], jnp.abs(x[:-1])),
    "reductions": lambda x: jnp.array([x.max(), (x > -2).all(), (x**2).sum()]),
}


@pytest.fixture
def sources(monkeypatch):
    """What is handed to LLVM."""
    monkeypatch.setenv("LGVI_CACHE_DIR", "")
    found, assemble = [], machine.assemble
    monkeypatch.setattr(machine, "assemble", lambda s: (found.append(s), assemble(s))[1])
    return found


@pytest.mark.parametrize("name", REPEATED)
def test_the_code_hardly_grows_with_the_size(name, sources):
    for size in (66, 1998):
        x = np.random.default_rng(size).uniform(-1, 1, size)
        actual = _compiler.compile_function(REPEATED[name], size)(x)
        np.testing.assert_allclose(actual, jax.jit(REPEATED[name])(x), rtol=1e-13, atol=1e-14)
    assert sources[1].operations < 2 * sources[0].operations + 50


def test_the_columns_of_a_full_jacobian_are_a_loop(sources):
    def equations(x):
        for _ in range(20):
            x = x + jnp.sin(jnp.roll(x, 1)) * jnp.roll(x, 3) / 9
        return x

    def newton_step(x):
        solve, _ = _compiler.SparseAlgebra(1e-13).system(equations, x).linearize(x, True)
        return solve(x)

    x = np.random.default_rng(0).uniform(-1, 1, 12)
    expected = np.linalg.solve(jax.jit(jax.jacfwd(equations))(x), x)
    np.testing.assert_allclose(_compiler.compile_function(newton_step, 12)(x), expected, rtol=1e-11)
    assert sources[0].operations < 20 * 12 * 12 * 2  # column by column, each entry takes more


def irregular(constants, carry):
    """How long the inner loop and the outer one go on differs from call to call."""
    x = jax.lax.while_loop(lambda x: x.max() < constants[0], lambda x: 1.3 * x + 0.1, carry)
    x = jnp.arctan2(x, 2) + springs(x)[1:] / 9 + constants[jnp.argmax(x) % 2] / 9
    return x, jnp.roll(x, 1), x.sum() < constants[1]


JAXPR = jax.make_jaxpr(irregular)(np.zeros(2), np.zeros(36))
CALLS = [
    _compiler.Call(np.array([1.0 + i, 40 + 3 * i]), np.random.default_rng(i).uniform(0, 1, 36))
    for i in range(7)
]


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_lanes_agree_with_lone_calls_to_the_bit(lanes):
    alone, calls = (
        _compiler.CompiledLoop(JAXPR),
        CALLS[::-1][:lanes] if lanes > 4 else CALLS[:: 8 // lanes],
    )
    expected = [alone([call], 20)[0] for call in calls]
    assert len({len(outcome.rows) for outcome in expected}) > 1
    together = _compiler.CompiledLoop(JAXPR, lanes)(calls, 20)
    jax.tree.map(np.testing.assert_array_equal, together, expected)


def on_processor(monkeypatch, **changes):
    other = machine.processor()._replace(features="", **changes)
    monkeypatch.setattr(machine, "processor", lambda: other)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="runs x86 code")
@pytest.mark.parametrize("lanes", [1, 4])
def test_a_processor_without_avx_or_fused_products(lanes, monkeypatch):
    on_processor(monkeypatch, name="x86-64")
    for call, outcome in zip(
        CALLS, _compiler.CompiledLoop(JAXPR, lanes)(CALLS[:lanes], 1), strict=False
    ):
        np.testing.assert_allclose(outcome.carry, jax.jit(irregular)(*call[:2])[0], rtol=1e-12)


@pytest.mark.parametrize("lanes", [1, 4])
def test_the_code_assembles_for_arm(lanes, sources, monkeypatch):
    import llvmlite.binding as llvm

    _compiler.CompiledLoop(JAXPR, lanes)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    on_processor(monkeypatch, triple="aarch64-unknown-linux-gnu", name="generic")
    elf = machine.assemble(sources[0]).code
    assert (elf[:4], elf[18]) == (b"\x7fELF", 183)  # the machine type of AArch64
