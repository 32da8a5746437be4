"""Compares adaptive steps with a fixed step and with other solvers, and times an event."""

import math
import warnings
from functools import partial

import numpy as np
from races import Method, work_precision
from small_models import Ball, G, Orbit, bounce, rule_named
from timing import best_times, seconds, table

import lgvi

START = Orbit().initial_state(0.99)
Y0 = np.concatenate([START.q, START.p])
DURATION = 1000 * np.pi
TIMES = np.linspace(0, DURATION, 2001)
PERIAPSIS = {"near": lgvi.Event(lambda t, q, v: q @ v, direction=1)}
BY_TOLERANCE = "tolerance {:.0e}"
TOLERANCES = [m * 10.0**-k for k in range(2, 16) for m in (3, 1)]


def energy_error(y):
    return abs((y[:, 2] ** 2 + y[:, 3] ** 2) / 2 - 1 / np.hypot(y[:, 0], y[:, 1]) + 0.5).max() * 2


class OrbitWithStepSize(Orbit):
    """An orbit with a step function. Its factor is a field, so no setting is compiled anew."""

    factor: float

    def step_size(self, t, q, v):
        return self.factor * (q @ q) ** 0.75


def lgvi_error(name, model=Orbit, *, is_timed=False, **options):
    """Return the largest energy error. It peaks at periapsis, so an untimed run records that."""
    options |= {"duration": DURATION, "rule": rule_named(name), "save_at": TIMES}
    with warnings.catch_warnings(action="ignore"):
        run = lgvi.simulate(model(), START, events=None if is_timed else PERIAPSIS, **options)
    return max(energy_error(np.hstack([x.q, x.v])) for x in (run, *run.events.values()))


def by_step_function(name):
    def error(factor, **options):
        return lgvi_error(name, partial(OrbitWithStepSize, factor=factor), step="auto", **options)

    return Method(error, list(0.8 / 1.2 ** np.arange(50)), "h = {:.2g}·r^1.5")


def by_fixed_step(name, first):
    settings = list(first / 1.2 ** np.arange(12))
    return Method(lambda h, **options: lgvi_error(name, step=h, **options), settings, "h = {:.2g}")


def by_tolerance(name):
    return Method(
        lambda x, **more: lgvi_error(name, tolerance=x, **more), TOLERANCES[3:-2], BY_TOLERANCE
    )


def ias15(epsilon):
    import rebound

    simulation = rebound.Simulation()
    simulation.add(m=1.0)
    simulation.add(m=0.0, x=Y0[0], vy=Y0[3])
    simulation.N_active, simulation.integrator = 1, "ias15"
    simulation.integrator.epsilon = epsilon
    body, rows = simulation.particles[1], []
    for t in TIMES:
        simulation.integrate(t)
        rows.append((body.x, body.y, body.vx, body.vy))
    return energy_error(np.array(rows))


def heyoka():
    import heyoka as hy

    x, y, u, w = hy.make_vars("x", "y", "u", "w")
    pull, integrators = -((x * x + y * y) ** -1.5), {}

    def error(tolerance):
        if tolerance not in integrators:
            system = [(x, u), (y, w), (u, pull * x), (w, pull * y)]
            integrators[tolerance] = hy.taylor_adaptive(system, Y0, tol=tolerance, fast_math=True)
        integrator = integrators[tolerance]
        integrator.time, integrator.state[:] = 0.0, Y0
        rows = integrator.propagate_grid(TIMES, max_steps=10**7)[-1]
        return energy_error(rows) if len(rows) == len(TIMES) else math.inf

    return error


def dop853():
    import numba
    from scipy.integrate import ode

    @numba.njit(fastmath=True)
    def rates(t, y):
        pull = -((y[0] * y[0] + y[1] * y[1]) ** -1.5)
        return np.array([y[2], y[3], pull * y[0], pull * y[1]])

    def error(tolerance):
        solver = ode(rates).set_integrator("dop853", rtol=tolerance, atol=tolerance, nsteps=10**6)
        solver.set_initial_value(Y0, 0.0)
        return energy_error(np.array([solver.integrate(t) for t in TIMES[1:]]))

    return error


def eccentric_orbit():
    peers = {
        "REBOUND IAS15": Method(ias15, TOLERANCES, "epsilon {:.0e}"),
        "heyoka": Method(heyoka(), TOLERANCES[4:], BY_TOLERANCE),
        "SciPy DOP853": Method(dop853(), TOLERANCES[10:-3], BY_TOLERANCE),
    }
    methods_by_target = {
        1e-3: {
            "lgvi, `verlet-4`, a function": by_step_function("verlet-4"),
            "lgvi, `verlet-4`, a tolerance": by_tolerance("verlet-4"),
            "lgvi, `verlet-4`, fixed": by_fixed_step("verlet-4", 1.7e-4),
        },
        1e-10: {
            "lgvi, `verlet-8`, a function": by_step_function("verlet-8"),
            "lgvi, `verlet-8`, a tolerance": by_tolerance("verlet-8"),
        },
    }
    tables = []
    for target, methods in methods_by_target.items():
        timers, details = {}, {}
        for name, method in (methods | peers).items():
            setting, _, error = work_precision(method, target, max_seconds=30)[0][-1]
            run = method.error if name in peers else partial(method.error, is_timed=True)
            timers[name] = partial(seconds, run, setting)
            details[name] = (
                method.label.format(setting),
                f"{error:.1e}" + " (missed)" * int(error > target),
            )
        best = best_times(timers, 3)
        reference = best[next(iter(methods))]
        rows = [
            [name, f"{1e3 * best[name]:,.1f}", f"{best[name] / reference:.3g}", *details[name]]
            for name in sorted(best, key=best.get)
        ]
        headings = [f"To {target:g} of the energy", "ms", "Over the function", "Setting", "Error"]
        tables.append(table(headings, rows))
    return "\n\n".join(tables)


def bounces():
    count, flight = 10**6, 2 * np.sqrt(2 / G)
    start, events, rows = Ball().state([0, 0, 1], [0, 0, 0]), {"bounce": bounce(1.0)}, []

    def run(state, save_every):
        options = {"step": flight / 3.3, "duration": count * flight, "save_every": save_every}
        with warnings.catch_warnings(action="ignore"):
            return lgvi.simulate(Ball(), state, events=events, **options)

    never = Ball().state([0, 0, 1e15], [0, 0, 0])  # the same steps, but it never lands
    for label, every in {"Every step": 1, "Only the ends": 10**9}.items():
        assert len(run(start, every).events["bounce"]) == count
        measures = {x: partial(seconds, run, y, every) for x, y in [(1, start), (0, never)]}
        best = best_times(measures, 3)
        step, each = best[0] / (3.3 * count), (best[1] - best[0]) / count
        rows.append([label, f"{1e6 * step:.3f}", f"{1e6 * each:.2f}", f"{each / step:.1f}"])
    return table(["Saved", "A step, µs", "A bounce, µs", "In steps"], rows)
