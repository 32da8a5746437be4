"""Tests ensembles and sweeps that run in other processes."""

import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import jax
import pytest
from commands import lgvi_command
from systems import Oscillator, free_body

import lgvi
from lgvi._driver import kernel

SWEEP = ["sweep", "free-rigid-body", "--duration", 1, "--set", "sweep.parameters.mass=[1, 2]"]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
SCRIPT = f"""
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import distributed, numpy as np, lgvi

stiffness = 1.0

class Free(lgvi.MechanicalModel):
    mass: float = 1.0
    group = lgvi.Euclidean()
    def kinetic_energy(self, t, q, v):
        return self.mass * v**2 / 2
    def potential_energy(self, t, q):
        return 0 * q

class Spring(Free):
    rest: float = 0.0
    def potential_energy(self, t, q):
        return super().potential_energy(t, q) + stiffness * (q - self.rest) ** 2 / 2

def check(executor):
    model = Spring(mass=4)
    runs = lgvi.simulate_many([model] * 16, [model.state(1, 0)] * 16, step=1e-3, duration=4,
                              save_every=10**4, until=lambda t, q, v: q, executor=executor)
    np.testing.assert_allclose([run.t[-1] for run in runs], np.pi / stiffness**0.5, atol=1e-5)
    assert len(set(map(id, runs))) == 16

with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    check(pool)
with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **{LOOPBACK}) as cluster:
    with distributed.Client(cluster) as client:
        check(client.get_executor())
        stiffness = 4.0
        check(client.get_executor())
"""


@pytest.mark.slow
def test_classes_defined_in_a_script_reach_a_process_pool_and_a_cluster():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=300)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("clears_caches", [False, True])
def test_a_pool_that_forks_is_refused(clears_caches):
    model, state = free_body()
    if clears_caches:
        jax.clear_caches()
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(lgvi.InputError, match=r"get_context\('spawn'\)"):
        lgvi.simulate_many([model], [state], step=0.1, duration=1, engine="jax", executor=pool)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_equal_batches_on_a_cluster_are_separate_runs(client):
    model, state = free_body()
    runs = lgvi.simulate_many(
        [model] * 16, [state] * 16, step=0.1, duration=1, executor=client.get_executor()
    )
    runs[0].t[-1] = 7
    assert [run.t[-1] for run in runs] == [7] + [1] * 15


def test_an_unpicklable_object_is_named(client):
    model, lock = Oscillator(), threading.Lock()
    options = {"step": 0.1, "duration": 1, "until": lambda t, q, v: q + lock.locked()}
    with pytest.raises(lgvi.InputError, match=r"cannot be sent.*lock.*leave executor out"):
        lgvi.simulate_many([model], [model.state(1, 0)], executor=client.get_executor(), **options)


class SilentExecutor(Executor):
    """An executor whose workers' warnings do not reach the caller."""

    def submit(self, task):
        with warnings.catch_warnings(action="ignore"):
            (future := Future()).set_result(task())
        return future


def test_the_caller_is_warned_once_of_a_fallback(monkeypatch, tmp_path):
    def get_kernel(*arguments):
        return kernel.get_kernel(*arguments)[0], "The slower jax engine runs instead."

    monkeypatch.setattr("lgvi._driver.driver.get_kernel", get_kernel)
    model, state = free_body()
    with pytest.warns(UserWarning, match="slower jax engine") as caught:
        lgvi.simulate_many(
            [model] * 9, [state] * 9, step=0.1, duration=1, executor=SilentExecutor()
        )
    assert len(caught) == 1
    with warnings.catch_warnings(action="always"):
        status, _, err = lgvi_command(*SWEEP, "-o", tmp_path / "a.nc")
    assert (status, err.count("slower jax engine")) == (0, 1)


def test_a_scheduler_without_lgvi_is_named(client, monkeypatch, tmp_path):
    def without_lgvi(*_, **__):
        raise ModuleNotFoundError("No module named 'lgvi'")

    monkeypatch.setattr("distributed.scheduler.deserialize", without_lgvi)
    model, state = free_body()
    with pytest.raises(lgvi.InputError, match="scheduler needs lgvi"):
        lgvi.simulate_many([model], [state], step=0.1, duration=1, executor=client.get_executor())
    monkeypatch.setattr("distributed.Client.run_on_scheduler", without_lgvi)
    where = ["--scheduler", client.scheduler.address, "-o", tmp_path / "a.nc"]
    status, _, err = lgvi_command(*SWEEP, *where)
    assert (status, "scheduler needs lgvi" in err, "resume" in err) == (2, True, False)
    assert os.listdir(tmp_path) == []


def test_a_worker_without_lgvi_is_named():
    from distributed import Client, LocalCluster

    model, state = free_body()
    any_port = {"dashboard_address": "127.0.0.1:0"}  # the other cluster has the usual one
    with (
        LocalCluster(n_workers=1, scheduler_kwargs=any_port, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(exec, "import sys; sys.modules['lgvi'] = None")
        worker, executor = client.run(os.getpid), client.get_executor()
        with pytest.raises(lgvi.InputError, match=r"cannot import lgvi.*Install them there"):
            lgvi.simulate_many([model], [state], step=0.1, duration=1, executor=executor)
        assert client.run(os.getpid) == worker  # it has not died of the task
