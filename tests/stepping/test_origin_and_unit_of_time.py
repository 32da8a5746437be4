"""A run loses no time at a late origin, and has no threshold in absolute seconds."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Load, rule_named
from systems import Damper, Oscillator

import lgvi

FREE, LATE = Oscillator(stiffness=0), 1.7e9
PUSH = [Load(of=lambda t, q, v: 1.0)]


@pytest.mark.parametrize("stepping", [{"step": 1e-4}, {"step": -1e-4}, {"tolerance": 1e-9}])
@pytest.mark.parametrize("offset", [0, 0.4])
def test_no_time_is_lost_at_breakpoints(stepping, offset):
    sign = np.sign(stepping.get("step", 1))
    times = LATE + sign * 1e-4 * (np.arange(1, 10_001) - offset)
    run = lgvi.simulate(FREE, FREE.state(0, 1, LATE), duration=1, breakpoints=times, **stepping)
    assert run.q[-1] == pytest.approx(sign, abs=1e-11) and np.isin(times, run.t).all()
    assert (sign * np.diff(run.t)).min() > 1e-5


def test_outputs_a_few_doubles_apart_are_each_at_their_own_time():
    elapsed, start = 1e-6 * np.arange(1001), FREE.state(0, 0, LATE)
    run = lgvi.simulate(FREE, start, step=1e-6, duration=1e-3, save_at=LATE + elapsed, forces=PUSH)
    np.testing.assert_array_equal(run.t, LATE + elapsed)
    np.testing.assert_allclose(run.v, elapsed, rtol=1e-12)


def test_a_pulse_of_microseconds_is_kept_at_a_late_time():
    on, off = LATE + 0.25, LATE + 0.25 + 2.0**-18
    pulse = Load(of=lambda t, q, v: 1.0 * ((t >= on) & (t <= off)))
    options = {"step": 0.1, "duration": 1, "breakpoints": [on, off], "forces": [pulse]}
    assert lgvi.simulate(FREE, FREE.state(0, 0, LATE), **options).p[-1] == pytest.approx(2.0**-18)


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-6}, {"step": "auto"}])
def test_steps_that_adapt_may_be_shorter_than_the_time_resolves(stepping):
    model = Oscillator(stiffness=1e12)
    early, late = (
        lgvi.simulate(model, model.state(1, 0, t), duration=1e-5, **stepping) for t in (0, LATE)
    )
    assert late.q[-1] == pytest.approx(early.q[-1], abs=1e-12) and late.steps == early.steps
    assert np.diff(late.t[:-1]).min() > 0
    assert late.q[-1] == pytest.approx(np.cos(10), abs=0.02)


class Electron(Oscillator):
    mass: float = 9.109e-31
    force_size: float = 1.602e-10

    def potential_energy(self, t, q):
        return -self.force_size * q


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-8}, {"step": "auto"}])
@pytest.mark.parametrize("duration", [2e-13, 1])
def test_a_root_after_femtoseconds_is_not_taken_for_the_start(stepping, duration):
    options = {"duration": duration, "until": lambda t, q, v: q - 1e-6, **stepping}
    run = lgvi.simulate(Electron(), Electron().state(0, 0), **options)
    assert run.t[-1] == pytest.approx(np.sqrt(2e-6 * 9.109e-31 / 1.602e-10), rel=1e-12, abs=0)
    run = lgvi.simulate(free := Electron(force_size=0), free.state(0, 1e7), **options)
    assert run.t[-1] == pytest.approx(1e-13, rel=1e-12, abs=0)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e-12])
def test_a_first_step_does_not_alias_with_a_fast_force(unit):
    class Shaken(Oscillator):
        def potential_energy(self, t, q):
            return -q * self.stiffness * jnp.sin(2 * np.pi * t * self.stiffness)

    model = Shaken(stiffness=1 / unit)
    run = lgvi.simulate(model, model.state(0, 0), tolerance=1e-6, duration=4 * unit)
    assert run.q[-1] / unit == pytest.approx(4 / (2 * np.pi), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_auto_finds_the_fastest_spring_whatever_the_unit_of_another_coordinate(unit):
    class Springs(Oscillator):
        group = lgvi.Euclidean(2)

        def kinetic_energy(self, t, q, v):
            return (self.mass * v[0] ** 2 + v[1] ** 2) / 2

        def potential_energy(self, t, q):
            return (self.mass * q[0] ** 2 + (30 * q[1]) ** 2) / 2

    model = Springs(mass=unit**2)
    run = lgvi.simulate(model, model.state([1 / unit, 0.03], [0, 0]), step="auto", duration=3)
    assert 0.2 < 30 * np.diff(run.t).max() < 0.25


def test_auto_resolves_a_damping_that_is_far_quicker_than_its_first_guess():
    run = lgvi.simulate(
        FREE, FREE.state(0, 1), step="auto", duration=1e-11, forces=[Damper(rate=1e12)]
    )
    assert run.q[-1] == pytest.approx(1e-12, rel=0.02, abs=0) and np.diff(run.t).max() < 4e-13


def test_breakpoints_at_a_late_origin_add_no_work():
    class Ramp(Oscillator):
        def potential_energy(self, t, q):
            return (t - LATE) * q

    times = LATE + 1e-3 * np.arange(1, 1000)
    run = lgvi.simulate(Ramp(), Ramp().state(1, 0, LATE), step=1e-3, duration=1, breakpoints=times)
    assert run.work[-1] == pytest.approx(1 - 1 / 24, abs=1e-5)  # ∫q dt, with q = 1 − t³/6


@pytest.mark.slow
def test_a_first_step_far_too_short_for_the_motion_is_not_shortened_by_round_off():
    class Jointed(Oscillator):
        group = lgvi.Power(lgvi.SE3(), 2)

        def kinetic_energy(self, t, q, v):
            return (np.array([0.5, 0.7, 1, 1, 1, 1]) * v**2).sum() / 2

        def potential_energy(self, t, q):
            return 0.0

        def constraints(self, t, q):
            return {"joint": lgvi.joints.ball(q[0], q[1], at=([0.5, 0, 0], [-0.5, 0, 0]))}

    def attitude(unit):
        q, v = (
            np.array([np.eye(4)] * 2),
            np.array([[0.3, 0.8, -0.5, 0, 0, 0], [-0.6, 0.2, 0.9, 0, 0, 0]]),
        )
        q[:, :3, 3] = 1234.567 + np.array([[0, 0, 0], [1, 0, 0]])
        v[1, 3:] = np.cross(v[0, :3] + v[1, :3], [0.5, 0, 0])
        options = {"rule": lgvi.Trapezoidal(), "tolerance": 1e-5, "duration": unit}
        return lgvi.simulate(Jointed(), Jointed().state(q, v / unit), **options).q[-1, 0, :3, :3]

    np.testing.assert_allclose([attitude(1e6), attitude(1e12)], [attitude(1)] * 2, atol=1e-5)


def test_a_stepper_warns_once_its_roundings_of_a_late_time_add_up():
    stepper, state = lgvi.Stepper(FREE, step=1e-4), FREE.state(0, 1, LATE)
    for k in range(200):
        state = stepper(state._replace(t=LATE + k * 1e-4))
    with pytest.warns(lgvi.AccuracyWarning, match="each call rounds the time") as caught:
        for _ in range(200):
            state = stepper(state)
    assert len(caught) == 1


class Forced(Oscillator):
    origin: float = 0.0
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return (q[0] - q[1]) ** 2 / 2 + q[0] * jnp.sin(t - self.origin)


class Driven(Forced):
    def constraints(self, t, q):
        return {"drive": q[1] - jnp.sin(2 * (t - self.origin)) / 2}


@pytest.mark.parametrize("kind", [Forced, pytest.param(Driven, marks=pytest.mark.slow)])
def test_a_tolerance_does_not_take_the_rounding_of_a_late_time_for_an_error(kind):
    def run(origin):
        model = kind(origin=origin)
        options = {"tolerance": 1e-8, "breakpoints": [origin + 0.3], "rule": rule_named("verlet-4")}
        return lgvi.simulate(model, model.state([1, 0], [0, 1], origin), duration=2, **options)

    early, late = run(0.0), run(LATE)
    np.testing.assert_allclose(late.q[-1], early.q[-1], atol=1e-5)
    assert late.steps < 1.5 * early.steps
