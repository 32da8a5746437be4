"""Compares lgvi's rules with general ODE solvers by work and precision."""

import time
from functools import partial
from typing import NamedTuple

import equations
import numpy as np
from matplotlib.figure import Figure
from peers import PEERS
from timing import best_times, run_c_baseline, seconds, table

import lgvi
from lgvi._plugins.registry import look_up

TETHER_END = np.array([5249992.857, 4101507.034, 0])  # by DOP853 at a tolerance of 1e-12
TOP_SPIN = -106.1638041430917  # (RΩ)_y at t = 2, from Exudyn's test models; good to 2e-9
_MAX_SECONDS = 3  # seconds of a run, past which no finer setting is tried


class Method(NamedTuple):
    """A solver on one problem. `error(setting)` runs it. The settings go from coarse to fine."""

    error: object
    settings: list
    label: str


def lgvi_method(model, start, duration, error_of, name, counts):
    def error(steps):
        options = {"step": duration / steps, "duration": duration, "save_every": steps}
        return error_of(lgvi.simulate(model, start, rule=look_up("rule", name), **options))

    return Method(error, [int(count) for count in counts], "{:,} steps")


def peer_methods(problem, start, duration, error_of, settings):
    def method(name):
        run = PEERS[name](problem, start, duration)
        return Method(
            lambda tolerance: error_of(run(tolerance)), settings[name], "tolerance {:.0e}"
        )

    return {name: method(name) for name in settings}


def tether_methods():
    model = lgvi.get_model("tethered-spacecraft")()

    def end_error(end):
        return np.linalg.norm(end - TETHER_END)

    ours = partial(
        lgvi_method,
        model,
        model.initial_state(),
        6000,
        lambda run: end_error(run.observables["tether_end"][-1]),
    )
    # These solvers are held back by stability, not by accuracy. heyoka is fastest at a high order.
    settings = {"heyoka": [1e-11], "SciPy DOP853": [1e-6], "diffrax Dopri8": [1e-6]}
    counts = [60_000, 75_000, 90_000, 120_000]
    return {
        "verlet": ours("verlet", counts),
        "verlet-4": ours("verlet-4", [45_000]),
        "midpoint": ours("midpoint", [6000, 30_000, 120_000]),
        "gauss-4": ours("gauss-4", [2000, 4000, 8000]),
        "C by hand": Method(
            lambda n: end_error(run_c_baseline(20, 6000 / n, n)["tether_end"]), counts, "{:,} steps"
        ),
        **peer_methods(
            "tether",
            equations.tether_start(),
            6000,
            lambda y: end_error(equations.tether_end(y)),
            settings,
        ),
    }


def top_methods():
    inertia = [equations.TRANSVERSE, equations.AXIAL, equations.TRANSVERSE]
    model = lgvi.get_model("rigid-body")(inertia=inertia, mass=15, center_of_mass=[0, 1, 0])
    start = model.initial_state(angular_velocity=equations.TOP_START[4:])
    ours = partial(
        lgvi_method, model, start, 2, lambda run: abs((run.q[-1] @ run.v[-1])[1] - TOP_SPIN)
    )
    settings = dict.fromkeys(PEERS, tuple(m * 10.0**-k for k in range(7, 14) for m in (5, 2, 1)))
    firsts = {"verlet": 10**5, "midpoint": 10**5}
    for family in ("verlet", "gauss", "lobatto"):
        firsts |= {f"{family}-4": 4000, f"{family}-6": 800, f"{family}-8": 400}
    firsts |= {"gauss-12": 125, "lobatto-12": 125}
    return {
        **{
            name: ours(name, first * 1.15 ** np.arange(20 if first < 10**5 else 8))
            for name, first in firsts.items()
        },
        **peer_methods(
            "top", equations.TOP_START, 2, lambda y: abs(equations.top_spin(y) - TOP_SPIN), settings
        ),
    }


def work_precision(method, target, max_seconds=_MAX_SECONDS):
    """Return rows of (setting, seconds, error) until the target is met, and the compile time."""
    rows, compiling = [], 0.0
    for setting in method.settings:
        began = time.perf_counter()
        try:
            error = method.error(setting)
        except lgvi.SimulationError:
            continue
        finally:
            first = time.perf_counter() - began
        rows.append((setting, min(seconds(method.error, setting) for _ in range(2)), error))
        compiling = max(compiling, first - rows[-1][1])
        if error <= target or rows[-1][1] > max_seconds:
            break
    return rows, compiling


def compare(methods, target, axes, rounds):
    """Plot the work-precision curves, and return a table of the times to reach the target."""
    timers, details = {}, {}
    for number, (name, method) in enumerate(methods.items()):
        rows, compiling = work_precision(method, target)
        if not rows:
            continue
        _, times, errors = np.transpose(rows)
        is_ours = name not in PEERS and name != "C by hand"
        style = {"linestyle": "-" if is_ours else ":", "marker": "." if is_ours else "s"}
        axes.loglog(1e3 * times, errors, label=name, color=_colour(number), markersize=4, **style)
        if errors[-1] <= target:
            timers[name] = partial(seconds, method.error, rows[-1][0])
            details[name] = (
                method.label.format(rows[-1][0]),
                f"{errors[-1]:.1e}",
                f"{compiling:.1f}",
            )
        elif name in PEERS:
            raise RuntimeError(f"{name} misses the target at every setting, so it needs tuning")
    axes.axhline(target, color="grey", linewidth=0.5)
    axes.set(xlabel="run time, after compiling (ms)")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))

    best = best_times(timers, rounds)
    rules = sorted(
        (name for name in best if name not in PEERS and name != "C by hand"), key=best.get
    )
    shown = sorted(best.keys() - set(rules[2:]), key=best.get)
    rows = []
    for name in shown:
        times = f"{1e3 * best[name]:.3g}", f"{best[name] / best[rules[0]]:.2g}"
        rows.append([f"lgvi, `{name}`" if name in rules else name, *times, *details[name]])
    return table(["Solver", "ms", "Over lgvi's best", "Setting", "Error", "Compile, s"], rows)


def _colour(number):
    from matplotlib import colormaps

    return colormaps["tab20"](2 * number % 20 + number // 10)


def races(image):
    figure = Figure(figsize=(8, 8), layout="constrained")
    above, below = figure.subplots(2)
    above.set(title="tether-fixed", ylabel="miss of the tether's end (m)")
    below.set(title="heavy-top", ylabel="error in (RΩ)$_y$ at 2 s (rad/s)")
    tables = compare(tether_methods(), 0.1, above, 8), compare(top_methods(), 1e-8, below, 100)
    above.set_xlim(10, 2000)
    figure.savefig(image, dpi=100)
    return "**`tether-fixed`, to 0.1 m**\n\n{}\n\n**`heavy-top`, to 1e-8**\n\n{}".format(*tables)
