"""Tests that an inaccurate run reports the time, cause and remedy, and a good run is silent."""

import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from commands import lgvi_command
from scipy.integrate import solve_ivp
from small_models import Load, Orbit, step_offered, time_in
from systems import Damper, Oscillator, RigidBody

import lgvi


def raised_by(*arguments, **options):
    """Return the accuracy warning or the simulation error that a run raises."""
    with pytest.raises((lgvi.AccuracyWarning, lgvi.SimulationError)) as caught:
        lgvi.simulate(*arguments, **options)
    return caught.value


class TestACloseApproach:
    model = Orbit()
    problem = model, model.initial_state(0.97)

    def test_the_warning_is_the_same_whatever_is_saved(self):
        (message,) = {
            str(raised_by(*self.problem, step=0.01, duration=20, save_every=every))
            for every in (1, 7, 10**6)
        }
        assert time_in(message) == pytest.approx(np.pi, abs=0.1)
        cured = lgvi.simulate(*self.problem, step=step_offered(message), duration=20)
        assert cured.energy[-1] == pytest.approx(-0.5, abs=1e-3)

    @pytest.mark.parametrize(
        "options", [{"rule": lgvi.Composition(lgvi.Verlet(), 4)}, {"engine": "jax"}]
    )
    def test_under_other_rules_and_engines(self, options):
        message = raised_by(*self.problem, step=0.01, duration=20, **options)
        assert time_in(message) == pytest.approx(np.pi, abs=0.1)

    def test_backwards(self):
        message = raised_by(*self.problem, step=-0.01, duration=5)
        assert time_in(message) == pytest.approx(-np.pi, abs=0.1)

    def test_in_the_last_steps(self):
        assert time_in(raised_by(*self.problem, step=0.01, duration=3.17)) < 3.17

    def test_only_the_member_at_fault_is_named(self):
        states = [self.model.initial_state(e) for e in (0.1, 0.97, 0.5)]
        with pytest.warns(lgvi.AccuracyWarning, match="Member 1: ") as caught:
            runs = lgvi.simulate_many([self.model] * 3, states, step=0.01, duration=5)
        assert (len(caught), [len(run.warnings) for run in runs]) == (1, [0, 1, 0])

    def test_after_resuming(self):
        early = lgvi.simulate(*self.problem, step=0.01, duration=3)
        with pytest.warns(lgvi.AccuracyWarning, match="t = 3.1"):
            lgvi.resume(early, self.model, duration=5)

    def test_the_run_and_its_file_keep_the_warning(self, tmp_path):
        warning = raised_by(*self.problem, step=0.01, duration=5)
        warning.trajectory.save(tmp_path / "run.nc")
        saved = lgvi.load(tmp_path / "run.nc")
        assert saved.warnings == (str(warning),)
        with pytest.warns(lgvi.AccuracyWarning, match="t = 3.1"):
            assert lgvi.resume(saved, self.model, duration=6).warnings == saved.warnings


@pytest.mark.parametrize("spin", [90, 300])
def test_a_fast_spin_that_keeps_its_energy(spin):
    model = RigidBody(inertia=[1, 1, 2])
    start = model.initial_state(angular_velocity=[0.1, 0, spin])
    message = raised_by(model, start, step=0.01, duration=1)
    assert "A body turns by" in str(message)
    R = lgvi.simulate(model, start, step=step_offered(message), duration=1).q
    assert np.unwrap(np.arctan2(R[:, 1, 0], R[:, 0, 0]))[-1] == pytest.approx(spin, rel=0.01)


def test_a_spin_that_is_little_of_the_whole_motion():
    model = lgvi.get_model("orbiting-body")(inertia=[1, 1, 2])
    start = model.state(model.initial_state().q, [0, 0, 45, 0, 7700, 0])
    assert "A body turns by 0.45" in str(raised_by(model, start, step=0.01, duration=2))


def test_the_command_line_prints_the_warning():
    spin = ["--set", "initial.angular_velocity=[0.1, 0, 90]", "--step", 0.01, "--duration", 1]
    status, out, err = lgvi_command("run", "free-rigid-body", *spin, "--json")
    (warning,) = json.loads(out)["warnings"]
    assert (status, err) == (0, f"lgvi: warning: {warning}\n")


class PolarPendulum(lgvi.MechanicalModel):
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return (v[0] ** 2 + (jnp.sin(q[0]) * v[1]) ** 2) / 2

    def potential_energy(self, t, q):
        return -jnp.cos(q[0])


@pytest.mark.parametrize("azimuthal_rate", [0.01, 0.003])
def test_the_pole_of_polar_angles(azimuthal_rate):
    def cartesian(t, y):
        x, u = y[:3], y[3:]
        return [*u, *((x[2] - u @ u) * x - [0, 0, 1])]

    start = [np.sin(0.5), 0, -np.cos(0.5), 0, np.sin(0.5) * azimuthal_rate, 0]
    exact = solve_ivp(cartesian, (0, 10), start, rtol=1e-10, atol=1e-12).y[1, -1]
    problem = PolarPendulum(), PolarPendulum().state([0.5, 0], [0, azimuthal_rate])
    message = raised_by(*problem, step=0.01, duration=10)
    assert "mass matrix is nearly singular" in str(message)
    assert "v[1]" in str(message)
    q = lgvi.simulate(*problem, step=step_offered(message), duration=10, save_every=10**9).q[-1]
    assert np.sin(q[0]) * np.sin(q[1]) == pytest.approx(exact, abs=1e-4)


def test_a_force_too_stiff_for_the_step():
    problem = Oscillator(), Oscillator().state(1, 1)
    options = {"duration": 1, "forces": [Damper(rate=1e5)], "save_every": 10**9}
    message = raised_by(*problem, step=0.01, **options)
    assert "force is too stiff" in str(message)
    cured = lgvi.simulate(*problem, step=step_offered(message), **options)
    assert cured.v[-1] == pytest.approx(-1e-5, rel=1e-3)


class Rocket(lgvi.MechanicalModel):
    group = lgvi.Euclidean()

    def kinetic_energy(self, t, q, v):
        return (10 - t) * v**2 / 2

    def potential_energy(self, t, q):
        return 0 * q

    def force(self, t, q, v):
        return 100 - v


@pytest.mark.parametrize("start", [0, 11])
def test_a_mass_that_turns_negative(start):
    with warnings.catch_warnings(record=True, action="always") as caught:
        lgvi.simulate(Rocket(), Rocket().state(0, 0, t=start), step=0.007, duration=12)
    (message,) = [x.message for x in caught if "negative mass" in str(x.message)]
    assert time_in(message) == pytest.approx(max(start, 10), abs=0.01)


class TestNoFalseAlarms:
    def test_a_rocket_that_stops_in_time(self):
        run = lgvi.simulate(Rocket(), Rocket().state(0, 0), step=0.007, duration=9)
        assert run.v[-1] == pytest.approx(100 * np.log(10), rel=1e-4)

    def test_an_implicit_rule_over_a_small_fast_vibration(self):
        class Ringing(lgvi.MechanicalModel):
            group = lgvi.Euclidean(2)

            def kinetic_energy(self, t, q, v):
                return v @ v / 2

            def potential_energy(self, t, q):
                return (q[0] ** 2 + 1e8 * q[1] ** 2) / 2

        start = Ringing().state([1, 1e-6], [0, 0])
        run = lgvi.simulate(Ringing(), start, step=0.01, duration=20, rule=lgvi.Midpoint())
        assert run.q[-1, 0] == pytest.approx(np.cos(20), abs=1e-3)

    @pytest.mark.parametrize("eccentricity", [0, 0.5, 0.8])
    def test_orbits(self, eccentricity):
        run = lgvi.simulate(Orbit(), Orbit().initial_state(eccentricity), step=0.003, duration=300)
        assert np.median(run.energy) == pytest.approx(-0.5, abs=1e-4)

    @pytest.mark.parametrize("q", [0, 1, 1e-200])
    def test_at_rest_and_dying_away(self, q):
        start, forces = Oscillator().state(q, 0), [Damper(rate=2)]
        run = lgvi.simulate(Oscillator(), start, step=0.01, duration=1000, forces=forces)
        assert abs(run.q[-1]) < 1e-100

    def test_a_force_pulse(self):
        push = Load(of=lambda t, q, v: jnp.where((t > 1.005) & (t < 2.005), 3.0, 0.0))
        model = Oscillator(stiffness=0)
        run = lgvi.simulate(model, model.state(0, 0), step=0.01, duration=5, forces=[push])
        assert run.v[-1] == pytest.approx(3)
