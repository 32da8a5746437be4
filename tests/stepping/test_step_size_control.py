"""Tests step sizes that follow a function, a tolerance, or `step="auto"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import report_of
from small_models import Ball, Load, Orbit, rule_named
from systems import Oscillator, RigidBody, StringPendulum, Tether, assert_identical

import lgvi

VERLET_4, GAUSS_6 = rule_named("verlet-4"), rule_named("gauss-6")
ORBIT = 2 * np.pi


def by_distance(t, q, v):
    return 0.1 * (q @ q) ** 0.75


def by_speed(t, q, v):
    return 0.1 * jnp.sqrt(q @ q / (v @ v + 1 / jnp.linalg.norm(q)))


def growth_of_energy_error(run):
    error, tenth = abs(run.energy + 0.5), len(run.t) // 10
    return error[-tenth:].max() / error[:tenth].max()


@pytest.mark.parametrize("step", [by_distance, by_speed])
def test_an_eccentric_orbit_does_not_drift(step):
    start = Orbit().initial_state(0.99)
    run = lgvi.simulate(Orbit(), start, step=step, duration=500 * ORBIT, rule=VERLET_4)
    assert growth_of_energy_error(run) < 1.2 and abs(run.energy + 0.5).max() < 2e-3
    assert np.ptp(run.q[:, 0] * run.p[:, 1] - run.q[:, 1] * run.p[:, 0]) < 1e-13
    wanted = np.array([step(0, q, v) for q, v in zip(run.q[:200], run.v[:200], strict=True)])
    np.testing.assert_allclose(np.diff(run.t[:200]), (wanted[1:] + wanted[:-1]) / 2, rtol=0.03)


def test_error_control_does_drift():
    start = Orbit().initial_state(0.99)
    run = lgvi.simulate(Orbit(), start, tolerance=1e-5, duration=500 * ORBIT, rule=VERLET_4)
    error = abs(run.energy + 0.5)
    assert np.median(error[-1000:]) > 5 * np.median(error[: len(error) // 10])


def test_a_step_function_is_reversible():
    options = {"step": by_distance, "rule": VERLET_4}
    there = lgvi.simulate(Orbit(), Orbit().initial_state(0.9), duration=20, **options)
    turn = np.argmax((there.t > 5) * np.linalg.norm(there.q, axis=1))  # where the density is exact
    start = Orbit().state(there.q[turn], -there.v[turn])
    back = lgvi.simulate(Orbit(), start, duration=there.t[turn], **options)
    np.testing.assert_allclose(back.q[-1], there.q[0], atol=1e-8)


def test_a_step_function_may_jump():
    model = Oscillator()
    run = lgvi.simulate(
        model, model.state(1, 0), step=lambda t, q, v: jnp.where(t < 0.95, 0.1, 0.09), duration=1.9
    )
    np.testing.assert_allclose(np.diff(run.t), [0.1] * 10 + [0.09] * 10)


@pytest.mark.parametrize("value", [0.0, -0.1, np.nan, np.inf])
def test_a_bad_step_size_is_named_and_the_run_is_kept(value):
    class Sized(Oscillator):
        late: float = 0.0
        root: float = 1.0

        def step_size(self, t, q, v):
            return jnp.where(t < 0.55, 0.1, self.late * jnp.sqrt(self.root))

    model = Sized(root=-1.0) if np.isnan(value) else Sized(late=value)
    with pytest.raises(
        lgvi.SimulationError, match=f"t = 0.6, Sized.step_size gives {value:g}"
    ) as e:
        lgvi.simulate(model, model.state(1, 0), step="auto", duration=1)
    np.testing.assert_allclose(e.value.trajectory.t, np.arange(7) / 10)
    whole = lgvi.resume(e.value.trajectory, model, step=0.05)
    np.testing.assert_allclose(whole.q, np.cos(whole.t), atol=1e-3)
    np.testing.assert_allclose(whole.t[6:], np.arange(12, 21) / 20)


@pytest.mark.parametrize("options", [{"step": by_distance}, {"tolerance": 1e-6}])
def test_a_collision_ends_the_run_at_its_time(options):
    with pytest.raises(lgvi.SimulationError, match="singularity") as failure:
        lgvi.simulate(Orbit(), Orbit().state([2, 0], [0, 0]), duration=5, rule=VERLET_4, **options)
    assert failure.value.trajectory.t[-1] == pytest.approx(np.pi, abs=1e-4)


def test_a_step_function_that_is_too_coarse_is_given_a_factor():
    start = Orbit().initial_state(0.9)
    with pytest.warns(lgvi.AccuracyWarning, match=r"0\.\d+ times the step function should work"):
        lgvi.simulate(Orbit(), start, step=lambda t, q, v: 3 * by_distance(t, q, v), duration=50)


def test_the_error_of_the_heavy_top_falls_with_the_tolerance():
    top = RigidBody(inertia=[15.234375, 0.46875, 15.234375], mass=15, center_of_mass=[0, 1, 0])
    start = top.initial_state(angular_velocity=[0, 150, -4.61538])
    for tolerance in 10.0 ** -np.arange(4, 12):
        run = lgvi.simulate(top, start, tolerance=tolerance, duration=2, rule=VERLET_4, save_at=[2])
        error = abs((run.q[-1] @ run.v[-1])[1] + 106.1638041430917)  # Exudyn's, good to 2e-9
        assert tolerance < error < 30 * tolerance + 2e-9


class Polar(lgvi.MechanicalModel):
    """An orbit in polar coordinates, which has a length and an angle in one array."""

    gm: float
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return (v[0] ** 2 + (q[0] * v[1]) ** 2) / 2

    def potential_energy(self, t, q):
        return -self.gm / q[0]


def test_kilometres_and_metres_take_the_same_steps():
    def times(unit):
        model = Polar(gm=398600.0 * unit**3)
        start = model.state([7000 * unit, 0], [unit, 1.3e-3])
        return lgvi.simulate(model, start, tolerance=1e-8, duration=3e4, rule=GAUSS_6).t

    np.testing.assert_array_equal(times(1.0), times(1000.0))
    assert np.ptp(np.log(np.diff(times(1.0))[15:-1])) > 1


class Springs(lgvi.MechanicalModel):
    masses: jnp.ndarray
    frequencies: jnp.ndarray
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return self.masses @ v**2 / 2

    def potential_energy(self, t, q):
        return self.masses @ (self.frequencies * q) ** 2 / 2


@pytest.mark.parametrize("direction", [1, -1])
def test_a_light_body_meets_the_tolerance_and_the_step_is_an_upper_bound(direction):
    model = Springs(masses=[1e9, 1], frequencies=[0.1, 10])
    options = {"tolerance": 1e-8, "duration": 10, "rule": VERLET_4}
    run = lgvi.simulate(model, model.state([1, 0.01], [0, 0]), step=direction, **options)
    np.testing.assert_allclose(run.q[:, 1], 0.01 * np.cos(10 * run.t), atol=2e-8)
    slow = lgvi.simulate(model, model.state([1, 0], [0, 0]), step=direction / 8, **options)
    assert (abs(np.diff(slow.t)).max(), slow.t[-1]) == (pytest.approx(1 / 8), 10 * direction)


def test_a_tolerance_passes_a_force_that_switches_on_at_rest():
    model, push = Oscillator(), Load(of=lambda t, q, v: jnp.where(t > 2.3, 1.0, 0.0))
    options = {"tolerance": 1e-9, "duration": 5, "rule": VERLET_4, "forces": [push]}
    run = lgvi.simulate(model, model.state(0, 0), **options)
    assert run.q[-1] == pytest.approx(1 - np.cos(2.7), abs=1e-7) and run.steps < 2000


@pytest.mark.parametrize("name", ["gauss-4", "verlet-4"])
def test_a_tolerance_finds_a_contact_between_the_nodes(name):
    class Padded(Oscillator):
        def potential_energy(self, t, q):
            return 9.81 * q + 1e4 * jnp.minimum(q, 0) ** 2 / 2

    options = {"tolerance": 1e-10, "duration": 5, "rule": rule_named(name)}
    run = lgvi.simulate(Padded(), Padded().state(1, 0), **options)
    assert np.ptp(run.energy) < 1e-6 and len(run.t) < 5000


def test_round_off_in_the_energy_does_not_stall_a_tolerance():
    class Pendulum(Oscillator):
        def potential_energy(self, t, q):
            return 1 - jnp.cos(q)

    for angle in (1e-4, 1e-7, 1e-9):
        options = {"tolerance": 1e-9, "duration": 20, "rule": VERLET_4}
        run = lgvi.simulate(Pendulum(), Pendulum().state(angle, 0), **options)
        assert run.q[-1] / angle == pytest.approx(np.cos(20), abs=1e-6) and run.steps < 3000


def test_a_tolerance_gives_up_where_the_motion_sticks():
    model, friction = Oscillator(), Load(of=lambda t, q, v: -0.15 * jnp.sign(v))
    with pytest.raises(lgvi.SimulationError, match=r"t = 9\.4.*smooth it"):
        lgvi.simulate(model, model.state(1, 0), tolerance=1e-6, duration=12, forces=[friction])


def test_auto_finds_the_highest_frequency_and_then_keeps_its_step():
    model = Springs(masses=[1e3, 1], frequencies=[1, 300])
    run = lgvi.simulate(model, model.state([1, 1e-3], [0, 0]), step="auto", duration=2)
    steps = np.diff(run.t)[200:-1]
    assert np.ptp(steps) < 1e-12 and 0.15 < 300 * steps[0] < 0.25
    np.testing.assert_allclose(run.q[:, 0], np.cos(run.t), atol=1e-6)


def test_auto_follows_a_stiffness_that_changes():
    class Tuned(Oscillator):
        def potential_energy(self, t, q):
            return 10 ** (4 - 4 * abs(t - 5) / 5) * q**2 / 2

    run = lgvi.simulate(Tuned(), Tuned().state(1, 0), step="auto", duration=10, rule=VERLET_4)
    phases = np.diff(run.t) * 10 ** (2 - 2 * abs(run.t[:-1] - 5) / 5)
    assert phases.max() < 0.81 and np.diff(run.t)[-5] > 2 * np.diff(run.t)[100:-1].min()


@pytest.mark.parametrize(
    ("model", "start", "duration"),
    [
        (RigidBody(center_of_mass=[0, 0, 1]), {"angular_velocity": [0.5, -0.5, 0.4]}, 3),
        (lgvi.get_model("orbiting-body")(), {"pitch": 0.3}, 5000),
        pytest.param(StringPendulum(elements=2), {}, 1, marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_auto_suits_the_shipped_models(model, start, duration):
    run = lgvi.simulate(model, model.initial_state(**start), step="auto", duration=duration)
    assert not run.warnings and 100 < run.steps < 1e5
    kinetic = np.array([np.vdot(*(flat_row(x, i) for x in (run.p, run.v))) for i in (0, -1)]).max()
    assert np.ptp(run.energy) < 1e-3 * kinetic


def flat_row(values, i):
    return np.concatenate([np.ravel(x[i]) for x in jax.tree.leaves(values)])


@pytest.mark.slow
def test_the_release_takes_fewer_steps_with_auto():
    report = report_of("run", "tether-release", "--step", "auto")
    assert (report["reason"], report["warnings"]) == ("until", [])
    assert report["t"] == pytest.approx(3845.4, abs=1) and report["steps"] < 3845.4 / 0.05


def test_a_field_named_step_size_is_not_taken_for_the_method():
    class Own(Oscillator):
        step_size: float = 7.0
        breakpoints: str = "none"

    class Tagged(Tether):
        step_size: float
        breakpoints: int

    assert Tagged(step_size=2, breakpoints=3).step_size == 2
    runs = [lgvi.simulate(m, m.state(1, 0), step="auto", duration=3) for m in (Own(), Oscillator())]
    assert_identical(*runs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give step.*or give tolerance"),
        ({"step": "fast"}, "step must be a number of seconds, a function"),
        ({"tolerance": 1e-17}, "round-off is larger than that. Give one from 1e-14"),
        ({"tolerance": -1}, "it is a relative error"),
        ({"tolerance": np.nan}, "tolerance must be finite"),
        ({"step": lambda t, q, v: q}, "The step function must return a scalar"),
        ({"step": lambda t, q, v: 0.1 if t < 1 else 0.2}, "step function has a Python `if`"),
        ({"step": "auto", "forces": [lgvi.Held(Load(of=lambda t, q, v: v))]}, "Held force"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(lgvi.InputError, match=message):
        lgvi.simulate(Ball(), Ball().initial_state(), duration=1, **options)
