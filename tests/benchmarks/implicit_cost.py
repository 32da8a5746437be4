"""The cost of implicit steps as the mesh grows, and the memory of long gradients.

python tests/benchmarks/implicit_cost.py
"""

import multiprocessing
import resource
import time

import jax
import numpy as np

import lgvi

RigidBody, Tether = lgvi.get_model("rigid-body"), lgvi.get_model("tethered-spacecraft")


def microseconds_a_step(rule, elements):
    model = Tether(elements=elements)
    stable = 20e3 / elements / np.sqrt(3 * model.axial_stiffness / model.linear_density)
    start, step, best = model.initial_state(), 10 * stable, np.inf
    for _ in range(4):
        began = time.perf_counter()
        lgvi.simulate(model, start, step=step, duration=1000 * step, rule=rule, save_every=1000)
        best = min(best, time.perf_counter() - began)
    return 1e3 * best


def rigid_body(mass):
    model = RigidBody(mass=mass, center_of_mass=[0, 0, -1])
    start = model.initial_state(angular_velocity=[0.5, -0.5, 0.4])
    return lgvi.advance(model, start, step=0.01, steps=100_000).q[0, 1]


def tether(mass):
    model = Tether(reel="free", body_mass=150 * mass)
    return lgvi.advance(model, model.initial_state(), step=0.05, steps=10_000).q["deployed_length"]


def gradient_cost(function):
    began = time.perf_counter()
    assert np.isfinite(jax.grad(function)(1.0))
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


if __name__ == "__main__":
    print("| Gradient through | Seconds, with compiling | Peak memory, GB |\n|---|---|---|")
    for name, function in [
        ("100,000 rigid-body steps", rigid_body),
        ("10,000 free-reel tether steps", tether),
    ]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(
                "| {} | {:.0f} | {:.1f} |".format(name, *pool.apply(gradient_cost, [function])),
                flush=True,
            )
    print("\n| µs a step | 20 elements | 40 | 80 |\n|---|---|---|---|")
    for rule in (lgvi.Midpoint(), lgvi.Galerkin(2, lgvi.GaussLegendre(2))):
        costs = (f"{microseconds_a_step(rule, elements):.0f}" for elements in (20, 40, 80))
        print(f"| `{rule!r}` | {' | '.join(costs)} |", flush=True)
