"""Compares each large model of `large.py` with its peer, at equal accuracy."""

import time
import warnings
from functools import cache, partial

import large
import large_peers
import numpy as np
from costs import in_a_new_process
from timing import best_times, empty_cache, seconds, table

import lgvi
from lgvi._plugins.registry import look_up

_STEP = 1e-3
_MAX_TRIES = 30


def _bodies(n):
    (model, q, v), steps = large.cluster(n), max(400, 40_000_000 // n**2)

    def ours(steps):
        options = {"step": _STEP, "duration": steps * _STEP, "save_every": steps}
        return lgvi.simulate(model, model.state(q, v), **options).q[-1]

    first, peers = seconds(ours, 1), large_peers.leapfrogs(model, q, v, _STEP)
    difference = max(abs(peer(400) - ours(400)).max() for peer in peers.values())
    runs = {"lgvi": ours} | peers
    best = best_times({name: partial(seconds, run, steps) for name, run in runs.items()}, 3)
    costs = [1e6 * value / steps for value in best.values()]
    ratio = costs[0] / min(costs[1:])
    return (
        f"{n:,}",
        *(f"{x:,.1f}" for x in costs),
        f"{ratio:.2f}",
        f"{first:.1f}",
        f"{difference:.0e}",
    )


def bodies():
    with empty_cache():
        rows = [in_a_new_process(_bodies, n) for n in (50, 200, 1000)]
    peers = "Leapfrog with `jax.grad`, µs", "With the force by hand, µs", "Ratio to the faster"
    return table(["Bodies", "lgvi, µs", *peers, "First run, s", "Ends differ"], rows)


def _lgvi_run(model, duration, rule, end_of, forces=()):
    start, options = model.initial_state(), {"rule": look_up("rule", rule), "forces": forces}

    def run(steps):
        times = {"step": duration / steps, "duration": duration, "save_every": steps}
        return end_of(lgvi.simulate(model, start, **times, **options).q[-1])

    return run


def _compare(methods, target):
    """Return a table of the times to reach the target.

    Each method is a run, the number of steps to try first, and a function that gives the true end.
    """
    found = {}
    for name, (run, steps, reference) in methods.items():
        first = 0.0
        for _ in range(_MAX_TRIES):
            began = time.perf_counter()
            try:
                end = run(steps)
            except (lgvi.SimulationError, lgvi.AccuracyWarning):
                end = np.inf
            first = first or time.perf_counter() - began
            error = np.linalg.norm(end - reference())
            if error <= target:
                break
            steps = round(1.2 * steps)
        else:
            raise RuntimeError(f"{name} misses the target at every step, so it needs tuning")
        found[name] = partial(seconds, run, steps), steps, error, first
    best = best_times({name: entry[0] for name, entry in found.items()}, 5)
    peer = min(value for name, value in best.items() if not name.startswith("lgvi"))
    rows = [
        [
            name,
            f"{1e3 * best[name]:,.0f}",
            f"{best[name] / peer:.2g}",
            f"{steps:,}",
            f"{1e6 * best[name] / steps:.0f}",
            f"{error:.0e}",
            f"{first:.1f}",
        ]
        for name, (_, steps, error, first) in found.items()
    ]
    headings = "Solver", "ms", "Over the peer's best", "Steps", "µs a step", "Error, m"
    return table([*headings, "First run, s"], rows)


def _jointed_chain():
    model, duration = large.JointedChain(), 2
    start = model.initial_state()
    peer = partial(large_peers.mujoco_chain, model, start, model.first_spins, duration)
    reference = peer("RK4")(40_000).copy

    def ours(rule, steps):
        return _lgvi_run(model, duration, rule, lambda R: -R[:, :, 2].sum(axis=0)), steps, reference

    firsts = {"verlet": 200, "midpoint": 200, "gauss-4": 40}
    methods = {f"lgvi, `{rule}`": ours(rule, steps) for rule, steps in firsts.items()}
    return _compare(methods | {"MuJoCo, RK4": (peer("RK4"), 37, reference)}, 1e-4)


def _beam():
    """The two rods differ a little, so each solver is compared with itself at a short step."""
    model, duration = large.Beam(), 5
    ours = partial(
        _lgvi_run, model, duration, end_of=lambda g: g[0, :3, 3], forces=[large.Launch()]
    )
    peer = large_peers.elastica_beam(model, duration)
    own, peers = cache(lambda: ours("verlet")(50_000)), cache(lambda: peer(50_000))
    methods = {
        "lgvi, `verlet`": (ours("verlet"), 8400, own),
        "lgvi, `midpoint`": (ours("midpoint"), 250, own),
        "PyElastica": (peer, 8400, peers),
    }
    text = _compare(methods, 1e-3)
    return f"{text}\n\nThe ends of the two rods differ by {np.linalg.norm(own() - peers()):.2g} m."


def _strictly(function):
    """Call the function with accuracy warnings as errors, so that such a run does not count."""
    with warnings.catch_warnings(action="error", category=lgvi.AccuracyWarning):
        return function()


def jointed_chain():
    with empty_cache():
        return in_a_new_process(_strictly, _jointed_chain)


def beam():
    with empty_cache():
        return in_a_new_process(_strictly, _beam)
