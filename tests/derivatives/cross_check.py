"""Compares the native engine's derivatives with XLA's and with finite differences.

As a script it takes every shipped model under every shipped rule, or those named, which is long:

    python tests/derivatives/cross_check.py [MODEL ...] [RULE ...]
"""

import sys
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import lgvi
from lgvi._plugins.registry import entries

SHIPPED = {  # fields, and a step
    "rigid-body": ({"center_of_mass": [0.1, 0.2, -0.5]}, 0.02),
    "orbiting-body": ({}, 5.0),
    "string-pendulum": ({"elements": 2, "reel": "free"}, 0.002),
    "tethered-spacecraft": ({"elements": 2, "damping": 500.0}, 0.02),
    "chain": ({"links": 2}, 0.01),
    "bricard": ({}, 0.01),
}


def derivative_errors(model, start, step, rule=None, forces=(), steps=6, with_xla=True):
    """Return the relative difference of each other method from the native forward mode.

    The derivative is along one random direction in every field, the start and the step.
    """
    x, unravel = ravel_pytree((model, forces, start.t, start.p, step))
    x, draw = np.asarray(x), np.random.default_rng(0).normal
    change = draw(size=x.size) * abs(x)

    def states(engine, x):
        model, forces, t, p, step = unravel(x)
        options = {"step": step, "steps": steps, "save_every": 4, "rule": rule, "forces": forces}
        return ravel_pytree(
            lgvi.rollout(model, lgvi.State(t, start.q, p), engine=engine, **options)
        )[0]

    native = partial(states, "native")
    tangent = jax.jit(lambda x: jax.jvp(native, (x,), (change,))[1])(x)
    # Each entry counts by the size of its own tangent, down to what round-off leaves of that.
    weights = draw(size=tangent.size) / (abs(tangent) + 1e-4 * abs(tangent).max())
    found = {"reverse": jax.jit(jax.grad(lambda x: weights @ native(x)))(x) @ change}
    if with_xla:
        found["xla"] = weights @ jax.jvp(partial(states, "jax"), (x,), (change,))[1]
    value = jax.jit(lambda e: weights @ native(x + e * change))
    found["differences"] = (8 * (value(1e-4) - value(-1e-4)) - value(2e-4) + value(-2e-4)) / 12e-4
    size = abs(weights) @ abs(tangent)
    return {name: float(abs(y - weights @ tangent) / size) for name, y in found.items()}


def shipped_problem(name):
    fields, step = SHIPPED[name]
    model = lgvi.get_model(name)(**fields)
    spin = {"angular_velocity": [0.5, -0.5, 0.4]} if name == "rigid-body" else {}
    return model, model.initial_state(**spin), step


if __name__ == "__main__":
    rules = {entry.name: entry.value for entry in entries("rule")}
    for name in [x for x in SHIPPED if x in sys.argv] or SHIPPED:
        for rule in [x for x in rules if x in sys.argv] or rules:
            try:
                found = derivative_errors(*shipped_problem(name), rules[rule])
                print(name, rule, *(f"{k} {x:.1e}" for k, x in found.items()), flush=True)
            except lgvi.InputError as error:
                print(name, rule, "refused:", error, flush=True)
            jax.clear_caches()
