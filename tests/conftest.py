import functools
import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from lgvi._compiler.backend import machine
from lgvi._driver.kernel import kernels

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The tests spend their time compiling, not running, what they give to XLA and LLVM.
SHIPPED_THRESHOLD, LOWERED_THRESHOLD = machine._MAX_OPTIMISED_OPERATIONS, 12_000
machine._MAX_OPTIMISED_OPERATIONS = LOWERED_THRESHOLD
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # later ones lack the first flag, which halves XLA's time
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
if name := os.environ.get("LGVI_TEST_PROCESSOR"):  # LLVM's name of an older one, such as x86-64
    older = machine.processor()._replace(name=name, features="")
    machine.processor = lambda: older
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(scope="session", autouse=True)
def cache_of_this_run(tmp_path_factory, worker_id):
    """The workers and their commands share one, and leave the user's alone."""
    root = tmp_path_factory.getbasetemp()
    os.environ["LGVI_CACHE_DIR"] = str((root if worker_id == "master" else root.parent) / "cache")


@pytest.fixture
def shipped_optimiser(monkeypatch, tmp_path):
    """Compile a run's kernel anew, with LLVM's optimiser on for as much code as users get it.

    The test must compile something that the lowered threshold would have left unoptimised.
    """
    sizes, assemble = [], machine.assemble
    monkeypatch.setenv("LGVI_CACHE_DIR", str(tmp_path / "optimised"))
    monkeypatch.setattr(kernels, "cache", functools.cache(kernels.cache.__wrapped__))
    monkeypatch.setattr(machine, "_MAX_OPTIMISED_OPERATIONS", SHIPPED_THRESHOLD)
    monkeypatch.setattr(machine, "assemble", lambda x: sizes.append(x.operations) or assemble(x))
    yield
    assert any(LOWERED_THRESHOLD < size <= SHIPPED_THRESHOLD for size in sizes), sizes
