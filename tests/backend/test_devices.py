"""Steps on a mesh of devices, and with a GPU as JAX's default device."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from systems import Oscillator

import lgvi

# JAX fixes its number of devices when it starts, so these run in a process of their own.
PRELUDE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
import numpy as np, pytest, lgvi
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

class Spring(lgvi.MechanicalModel):
    k: float = 1.0
    group = lgvi.Euclidean()
    def kinetic_energy(self, t, q, v):
        return v**2 / 2
    def potential_energy(self, t, q):
        return self.k * q**2 / 2

def end(model, q=1.0):
    return lgvi.advance(model, model.state(q, 0.0), step=0.01, steps=100).q

def by_field(k):
    return end(Spring(k=k))

def by_closure(k):
    class Closed(Spring):
        def potential_energy(self, t, q):
            return k * q**2 / 2
    return end(Closed())

def on_each(function):
    local = lambda x: function(x[0])[None]
    return jax.shard_map(local, mesh=mesh, in_specs=P("i"), out_specs=P("i"))

def check(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4)

mesh = jax.make_mesh((2,), ("i",), (AxisType.Explicit,))
k = jax.device_put(np.array([1.0, 2.0]), NamedSharding(mesh, P("i")))
w = np.sqrt([1.0, 2.0])
ends, slopes = np.cos(w), -np.sin(w) / (2 * w)
"""
CASES = {
    "shard_map": """
check(jax.jit(on_each(by_field))(k), ends)
with jax.set_mesh(mesh):
    run = lgvi.simulate(Spring(), Spring().state(1, 0), step=0.01, duration=1)
check(run.q[-1], ends[0])
""",
    "gradients": """
with jax.set_mesh(mesh):
    check(jax.jit(on_each(jax.grad(by_field)))(k), slopes)
    check(jax.jit(jax.grad(lambda k: jax.vmap(by_field)(k).sum()))(k), slopes)
    shared = lambda a: on_each(lambda q: end(Spring(k=a), q))(k).sum()
    check(jax.jit(jax.grad(shared))(1.0), 3 * slopes[0])
""",
    "closures": """
check(jax.jit(on_each(by_closure))(k), ends)
with pytest.raises(lgvi.InputError, match="Make that value a field"):
    jax.jit(on_each(jax.grad(by_closure)))(k)
check(jax.pmap(by_field)(w**2), ends)  # on another mesh, with the same traces
""",
}


@pytest.mark.parametrize(
    "case",
    ["shard_map", *(pytest.param(x, marks=pytest.mark.slow) for x in ("gradients", "closures"))],
)
def test_each_device_of_a_mesh_has_its_own_spring(case):
    command = [sys.executable, "-c", PRELUDE + CASES[case]]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_concrete_input_runs_natively_beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model, options = Oscillator(), {"step": 0.01, "steps": 100, "engine": "native"}
    start = model.state(1, 0)
    assert lgvi.simulate(model, start, step=0.01, duration=1).engine == "native"
    assert lgvi.advance(model, start, **options).q == pytest.approx(np.cos(1), abs=1e-4)
    with pytest.raises(lgvi.InputError, match="a transformation on anything but a single CPU"):
        jax.jit(lambda x: lgvi.advance(model, x, **options))(start)
